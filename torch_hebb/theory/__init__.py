"""Closed forms and predictions from the papers."""

from torch_hebb.theory.kosko import (
    edge_coefficients,
    exact_edge,
    kinetic_energy,
    potential_energy,
    split_novelty,
    trace_energy,
)

__all__ = [
    "edge_coefficients",
    "exact_edge",
    "kinetic_energy",
    "potential_energy",
    "split_novelty",
    "trace_energy",
]
