"""How alike two states are."""

from torch import Tensor

from torch_hebb.functional.coding import Coding


def overlap(states: Tensor, patterns: Tensor, *, coding: Coding | None = None) -> Tensor:
    """Q = (1/N) Σ_i (2x_i − 1)(2y_i − 1) along the last dimension: 1 if equal, −1 if opposite.

    Heerema and van Leeuwen, *A recurrent neural network with ever changing synapses*, eq. 50.

    Args:
        states: ``(..., neurons)``.
        patterns: Broadcasts against ``states``.
        coding: Give it to have analog states count by their size. By default a neuron counts as
            firing if its state is positive, which serves both codings.

    Example:
        >>> import torch
        >>> overlap(torch.tensor([1, 0, 0, 1]), torch.tensor([1, 0, 1, 1]))
        tensor(0.5000)
    """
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
