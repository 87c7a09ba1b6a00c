"""Checks that patterns and cues are in a memory's coding."""

import torch
from torch import Tensor, nn

from torch_hebb.functional.coding import Coding
from torch_hebb.nn.activations import KWinners, Sign, Step, Tanh, coding_of

TWO_STATE = (Step, Sign, KWinners)
"""The activations whose neurons either fire or are silent."""


def is_two_valued(states: Tensor, coding: Coding) -> bool:
    """Whether every neuron is exactly firing or silent."""
    if states.numel() == 0:
        return True
    # Arithmetic, because comparisons that yield bools take several times as long.
    low, high = torch.aminmax((states - 1).mul_(states if coding is Coding.BINARY else states + 1))
    return bool(low == 0 == high)


def check_coding(name: str, states: Tensor, activation: nn.Module, *, graded: bool) -> None:
    """Refuse states that are in the other coding, or in none.

    ``graded`` admits values between silent and firing, such as a cue's "don't know".
    """
    coding = coding_of(activation)
    if not isinstance(activation, (*TWO_STATE, Tanh)) or is_two_valued(states, coding):
        return
    expected = f"{name} must be {coding} for a memory with the activation {activation}"
    if coding is Coding.BIPOLAR and is_two_valued(states, Coding.BINARY):
        raise ValueError(
            f"{expected}, got 0/1; convert them with 2 * {name} - 1 (in a signed dtype), "
            "or use activation=th.Step()"
        )
    if coding is Coding.BINARY and is_two_valued(states, Coding.BIPOLAR):
        raise ValueError(
            f"{expected}, got ±1; convert them with ({name} + 1) / 2, or use activation=th.Sign()"
        )
    low, high = (float(value) for value in torch.aminmax(states))
    if low < coding.value or high > 1 or not (graded or isinstance(activation, Tanh)):
        raise ValueError(
            f"{expected}, got other values, from {low:g} to {high:g}; "
            f"binarise them, for example with {name} > {(low + high) / 2:g}"
        )
