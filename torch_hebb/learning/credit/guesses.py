"""The guesses of a pass: what a reward says about them, and what their choices learn from it."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hebb import kernels
from torch_hebb.learning.credit import answer
from torch_hebb.learning.credit.tape import Head, Tape
from torch_hebb.nn import guessing
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.experience import Terms
from torch_hebb.nn.outcomes import Guesses, Outcome, outcomes_of
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.signals import Modulator, Signal

Outcomes = list[tuple[Choice, Outcome]]


class Verdict(NamedTuple):
    """What one compiled loop makes of some guesses and their signal: δ, δ g, Σ δ² and the rest."""

    error: np.ndarray
    credit: np.ndarray
    power: float
    outcome: Outcome


def verdict(tape: Tape, signal: Signal) -> Verdict | None:
    """Judge a pass whose only output is one guess for each sample, if the compiled loop can."""
    tape.earned, value = None, signal.value
    if tape.answers or tape.weights is not None or signal.deferred or len(tape.heads) != 1:
        return None
    drive, chosen, choice = tape.judged()[0]
    if chosen is None or choice is None or (choice.matching and signal.stray is not None):
        return None
    drive = drive.detach() if drive.requires_grad else drive
    if not (drive.ndim == 2 and guessing.fits_loops(drive) and kernels.enabled()):
        return None
    if not isinstance(value, Tensor):
        values = np.full(1, value)
    elif value.shape == drive.shape[:1] and value.is_cpu and value.dtype is not torch.bfloat16:
        values = value.numpy().astype(np.float64)
    else:
        return None
    found = _judged(choice, drive, chosen, values, signed=signal.signed)
    if choice.training and not signal.signed:
        tape.earned = value, [(choice, found.outcome)]
    return found


def answers_of(tape: Tape, without: Collection[int] = ()) -> dict[int, answer.Answer]:
    """Return the answers of the choices on a tape, by their place among its heads."""
    choices = {}
    for place, head in enumerate(tape.judged()):
        if head.chosen is not None and head.chooser is not None and place not in without:
            layout, terms = tape.layout_of(head), head.chooser.terms
            choices[place] = answer.Guess(head.values.detach(), head.chosen, layout, terms)
    return answer.of_choices(choices)


def outcomes(tape: Tape, reward: Modulator) -> Outcomes:
    """Return what the guesses on a tape earned. Choices for the same samples make one guess."""
    if tape.earned is not None and tape.earned[0] is reward:
        return tape.earned[1]
    joint: dict[torch.Size, list[Head]] = {}
    for place, head in enumerate(tape.judged()):
        given = tape.answers.get(place) if tape.answers else None
        guessed = not tape.answers or (given is not None and given.terms is not None)
        if guessed and head.chooser is not None and head.chooser.training:
            joint.setdefault(head.values.shape[:-1], []).append(head)
    found: Outcomes = []
    for heads in joint.values():
        layout, counted = tape.layout_of(heads[0]), None
        if tape.weights is not None:
            counted = layout.per_sample(tape.weights) > 0
        if layout.running is not None:
            counted = layout.running if counted is None else counted & layout.running
        choosers = [head.chooser for head in heads if head.chooser is not None]
        earned = _outcomes(heads, choosers, reward, layout, counted)
        found += zip(choosers, earned, strict=False)
    return found


def _outcomes(
    heads: Sequence[Head],
    choosers: Sequence[Choice],
    reward: Modulator,
    layout: Layout,
    counted: Tensor | None,
) -> list[Outcome]:
    ndim = len(layout.shape)

    def rows(values: Tensor) -> Tensor:
        values = values.detach() if values.requires_grad else values
        if counted is not None:
            return values[counted.to(values.device)]
        return values if ndim == 1 else values.reshape(-1, *values.shape[ndim:])

    drives = [rows(head.values) for head in heads]
    chosen = [rows(head.chosen) for head in heads if head.chosen is not None]
    if not len(drives[0]) or drives[0].is_meta:
        return []
    if isinstance(reward, Tensor):
        rewards = rows(layout.per_sample(reward))
    else:
        rewards = torch.full((1,), reward, dtype=torch.float64, device="cpu")
    if len(heads) == 1 and rewards.is_cpu and guessing.suits_loops(drives[0]):
        given = rewards.double().contiguous().numpy()
        return [_judged(choosers[0], drives[0], chosen[0], given, signed=False).outcome]
    joint = [
        Guesses(drive.softmax(-1, dtype=torch.float32), choice.probabilities(drive).float(), guess)
        for choice, drive, guess in zip(choosers, drives, chosen, strict=True)
    ]
    return outcomes_of(joint, rewards, choosers[0].terms or Terms())


def _judged(
    choice: Choice, drive: Tensor, chosen: Tensor, signal: np.ndarray, *, signed: bool
) -> Verdict:
    policy, terms = choice.policy(drive.shape[1]).for_loops(), tuple(choice.terms or Terms())
    rows, guesses = drive.contiguous().numpy(), chosen.contiguous().numpy()
    return Verdict(*guessing.loops().judge(rows, *policy, guesses, signal, signed, terms))
