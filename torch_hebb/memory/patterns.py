"""Checks that patterns and cues are in a memory's coding."""

import numpy as np
import torch
from torch import Tensor, nn

from torch_hebb.functional.coding import Coding
from torch_hebb.nn.activations import KWinners, Sign, Step, Tanh, coding_of
from torch_hebb.rules import ABCD, EnergySaving, NonLocalEnergySaving, Rule, SignTable, Storkey
from torch_hebb.synapses.bitwise import is_plain

TWO_STATE = (Step, Sign, KWinners)
"""The activations whose neurons either fire or are silent."""


def is_two_valued(states: Tensor, coding: Coding) -> bool:
    """Return whether every neuron is exactly firing or silent."""
    if is_plain(states) and states.dtype in (torch.float32, torch.float64):
        # Several times as fast as torch, whose idle threads would also spin against a kernel's.
        values = states.numpy(force=True)
        counts = np.count_nonzero(values == 1), np.count_nonzero(values == coding.value)
        return bool(sum(counts) == values.size)
    return bool(((states == 1) | (states == coding.value)).all())


def check_two_valued(name: str, states: Tensor, coding: Coding, reason: str) -> None:
    """Refuse graded states where only their signs would count."""
    if not is_two_valued(states, coding):
        low, high = (float(value) for value in torch.aminmax(states))
        raise ValueError(
            f"{name} must be {coding}, since {reason}, but they have other values, from {low:.3g} "
            f"to {high:.3g}; binarise them, for example with {name} > {(low + high) / 2:.3g}"
        )


def check_storable(patterns: Tensor, targets: Tensor, rule: Rule | None, coding: Coding) -> None:
    """Refuse graded states wherever one of the library's storage rules would take their signs."""
    for part in () if rule is None else rule.parts:
        check_storable(patterns, targets, part, coding)
    reason = f"{type(rule).__name__} stores only which neurons fire"
    if isinstance(rule, ABCD | EnergySaving | NonLocalEnergySaving | SignTable | Storkey):
        check_two_valued("patterns" if targets is patterns else "targets", targets, coding, reason)
    if isinstance(rule, ABCD | SignTable | Storkey) and targets is not patterns:
        check_two_valued("patterns", patterns, coding, reason)


def check_coding(name: str, states: Tensor, activation: nn.Module, *, graded: bool) -> None:
    """Refuse states that are not two-valued in the coding of an activation, unless they may be.

    ``graded`` admits values between silent and firing, such as a cue's "don't know".
    """
    coding = coding_of(activation)
    if not isinstance(activation, (*TWO_STATE, Tanh)):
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
