"""Heerema and van Leeuwen, *Derivation of Hebb's rule*."""
