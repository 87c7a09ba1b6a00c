"""The two ways to write down that a neuron is silent or firing."""

from enum import Enum

from torch import Tensor


class Coding(Enum):
    """0/1 or ±1. A firing neuron is 1 in both; the value is that of a silent one.

    Example:
        >>> import torch
        >>> Coding.BIPOLAR.encode(torch.tensor([0.0, 1.0]))
        tensor([-1.,  1.])
    """

    BINARY = 0
    BIPOLAR = -1

    def encode(self, firing: Tensor) -> Tensor:
        """Turn floating-point 0/1 states into this coding."""
        return firing if self is Coding.BINARY else 2 * firing - 1

    def __str__(self) -> str:
        return "0/1" if self is Coding.BINARY else "±1"
