"""What the dense and the sparse storage loop have in common. This file imports no Numba."""

from typing import NamedTuple

import numpy as np

LEARNING, SETTLED, DIVERGED = range(3)
"""The status of a neuron, or of a block of them."""


class RuleConstants(NamedTuple):
    """An energy-saving rule, as numbers. The arrays hold one value a neuron.

    Attributes:
        gain: The learning rate over the expected number of active inputs.
        threshold: The threshold θ.
        settled: A cycle whose squared errors add up to no more than this is the neuron's last.
        diverged: The sum of squared errors from which a neuron counts as diverged.
        margin: The margin κ.
        silent: The state of a silent neuron, 0 or −1.
        rectify: Whether a stability above the margin is left alone.
        non_local: Whether the gain is also divided by Σ x_k², as in the non-local rule.
    """

    gain: np.ndarray
    threshold: np.ndarray
    settled: np.ndarray
    diverged: float
    margin: float
    silent: float
    rectify: bool
    non_local: bool
