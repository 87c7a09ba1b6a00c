"""Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural net*."""
