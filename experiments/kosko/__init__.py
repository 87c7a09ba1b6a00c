"""Kosko, *Differential Hebbian learning*: its claims, and causal maps of known systems."""
