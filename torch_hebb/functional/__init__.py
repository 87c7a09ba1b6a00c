"""Pure tensor functions: connectivity, dynamics, measures and patterns."""

from torch_hebb.functional.measures import overlap
from torch_hebb.functional.patterns import flip_bits, noisy_clusters, random_patterns

__all__ = ["flip_bits", "noisy_clusters", "overlap", "random_patterns"]
