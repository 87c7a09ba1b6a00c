"""Pure tensor functions: connectivity, dynamics, measures and patterns."""

from torch_hebb.functional.activity import activity_histogram, two_time_stability
from torch_hebb.functional.connectivity import (
    distance_mask,
    fixed_in_degree_mask,
    from_edges,
    random_mask,
    symmetric_mask,
)
from torch_hebb.functional.measures import overlap
from torch_hebb.functional.pairs import random_pairs
from torch_hebb.functional.patterns import flip_bits, noisy_clusters, random_patterns

__all__ = [
    "activity_histogram",
    "distance_mask",
    "fixed_in_degree_mask",
    "flip_bits",
    "from_edges",
    "noisy_clusters",
    "overlap",
    "random_mask",
    "random_pairs",
    "random_patterns",
    "symmetric_mask",
    "two_time_stability",
]
