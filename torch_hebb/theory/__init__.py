"""Closed forms and predictions from the papers."""

from torch_hebb.theory.kosko import (
    edge_coefficients,
    exact_edge,
    kinetic_energy,
    potential_energy,
    split_novelty,
    trace_energy,
)
from torch_hebb.theory.noisy_copies import mean_weights, stationary_weights
from torch_hebb.theory.search import a_priori_trials, activity_distribution
from torch_hebb.theory.signal_to_noise import (
    critical_capacity,
    noise_variance,
    optimal_threshold,
    signal,
)
from torch_hebb.theory.solvers import low_load_pseudo_inverse, maximal_efficiency, pseudo_inverse

__all__ = [
    "a_priori_trials",
    "activity_distribution",
    "critical_capacity",
    "edge_coefficients",
    "exact_edge",
    "kinetic_energy",
    "low_load_pseudo_inverse",
    "maximal_efficiency",
    "mean_weights",
    "noise_variance",
    "optimal_threshold",
    "potential_energy",
    "pseudo_inverse",
    "signal",
    "split_novelty",
    "stationary_weights",
    "trace_energy",
]
