"""Causal maps: Granger causality by vector autoregression, or by a local rule."""

from torch_hebb.causal.granger import Significance
from torch_hebb.causal.map import CausalMap

__all__ = ["CausalMap", "Significance"]
