"""Random numbers from a counter in each neuron, by Steele, Lea and Flood's SplitMix64 (2014).

They are elementwise functions of a state that is saved, so the plain and the compiled path draw the
same numbers on any device, wherever a run is cut.
"""

import math

import torch
from torch import Tensor

_STRIDE, _FIRST, _SECOND = (
    number - 2**64 for number in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_BITS = 31


def advanced(counter: Tensor) -> Tensor:
    """Return the counters of the next step."""
    return counter + _STRIDE


def uniform(counter: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a number between 0 and 1 for each counter."""
    return _fraction(_mixed(counter) >> 33, dtype)


def normal(counter: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a standard normal number for each counter, by Box and Muller's method."""
    bits = _mixed(counter)
    radius = (-2 * _fraction(bits >> 33, dtype).log()).sqrt()
    return radius * (math.pi * _fraction(bits, dtype)).cos()


def _mixed(bits: Tensor) -> Tensor:
    return _folded(_folded(_folded(bits, 30) * _FIRST, 27) * _SECOND, 31)


def _folded(bits: Tensor, shift: int) -> Tensor:
    return bits ^ ((bits >> shift) & (2 ** (64 - shift) - 1))  # torch's shift keeps the sign


def _fraction(bits: Tensor, dtype: torch.dtype) -> Tensor:
    return ((bits & (2**_BITS - 1)).int().to(dtype) + 0.5) * 2.0**-_BITS
