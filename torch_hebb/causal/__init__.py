"""The causal map, and the two ways in which it learns."""

from torch_hebb.causal.map import CausalMap

__all__ = ["CausalMap"]
