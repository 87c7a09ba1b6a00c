"""The similarity of two states of a network."""

from torch import Tensor

from torch_hebb.functional.coding import Coding
from torch_hebb.functional.patterns import Patterns, as_tensor


def overlap(states: Patterns, patterns: Patterns, *, coding: Coding | None = None) -> Tensor:
    """Return the overlap of states with patterns, which is 1 if equal and −1 if opposite.

        Q = (1/N) Σ_i (2x_i − 1)(2y_i − 1)

    This is eq. 50 of Heerema and van Leeuwen, *A recurrent neural network with ever changing
    synapses*. The sum runs over the last dimension.

    Args:
        states: The states x, of shape ``(..., neurons)``.
        patterns: The patterns y, which must broadcast against ``states``.
        coding: If given, analog states count with their size. By default a neuron counts as firing
            if its state is positive, which works in both codings.

    Example:
        >>> import torch
        >>> overlap(torch.tensor([1, 0, 0, 1]), torch.tensor([1, 0, 1, 1]))
        tensor(0.5000)
    """
    states, patterns = as_tensor(states, "states"), as_tensor(patterns)
    if states.shape[-1:] != patterns.shape[-1:]:
        raise ValueError(
            "states and patterns must have the same number of neurons in their last dimension, "
            f"got shapes {tuple(states.shape)} and {tuple(patterns.shape)}"
        )
    return (_spins(states, coding) * _spins(patterns, coding)).mean(-1)


def _spins(states: Tensor, coding: Coding | None) -> Tensor:
    if coding is Coding.BIPOLAR:
        return 1.0 * states
    return 2.0 * (states if coding is Coding.BINARY else states > 0) - 1
