"""The two ways to write down that a neuron is silent or firing."""

from enum import Enum

from torch import Tensor


class Coding(Enum):
    """The coding of binary states: ``BINARY`` for 0/1, or ``BIPOLAR`` for ±1.

    A firing neuron is 1 in both. A member's value is the state of a silent neuron.

    Example:
        >>> import torch
        >>> Coding.BIPOLAR.encode(torch.tensor([0.0, 1.0]))
        tensor([-1.,  1.])
    """

    BINARY = 0
    BIPOLAR = -1

    def encode(self, firing: Tensor) -> Tensor:
        """Turn floating-point 0/1 states into this coding."""
        return firing if self is Coding.BINARY else (2 * firing).sub_(1)

    def __str__(self) -> str:
        return "0/1" if self is Coding.BINARY else "±1"
