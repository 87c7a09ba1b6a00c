"""Stariolo and Tsallis, *Optimal Hebbian learning rules and the role of asymmetry*."""
