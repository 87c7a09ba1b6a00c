"""The options of a memory that each of its fast paths honours. Any other takes the plain path."""

COMPILED_STORAGE = frozenset(("sparse", "time_dim"))

ANY_RULE = COMPILED_STORAGE | {"cost", "bounds", "excitatory"}

BATCHED_STORAGE = COMPILED_STORAGE | {"cost", "offset"}
"""Noise, signs and bounds act on each update by itself, so not on a sum of updates."""
