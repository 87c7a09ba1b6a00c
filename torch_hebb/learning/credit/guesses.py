"""The guesses of a pass: what a reward says about them, and what their choices learn from it."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_hebb.learning.credit import answer
from torch_hebb.learning.credit.tape import Head, Tape
from torch_hebb.nn import guessing
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.experience import Terms
from torch_hebb.nn.outcomes import USUAL, Guesses, Outcome, outcomes_of
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.signals import Modulator

Outcomes = list[tuple[Choice, Outcome]]


def answers_of(tape: Tape, without: Collection[int] = ()) -> dict[int, answer.Answer]:
    """Return the answers of the choices on a tape, by their place among its heads."""
    choices = {
        place: (head.values.detach(), head.chosen, tape.layout_of(head))
        for place, head in enumerate(tape.judged())
        if head.chosen is not None and place not in without
    }
    return {
        place: replace(each, terms=chooser.terms)
        if (chooser := tape.heads[place].chooser)
        else each
        for place, each in answer.of_choices(choices).items()
    }


def outcomes(tape: Tape, reward: Modulator) -> Outcomes:
    """Return what the guesses on a tape earned. Choices for the same samples make one guess."""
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
    def rows(values: Tensor) -> Tensor:
        values = values.detach() if counted is None else values.detach()[counted.to(values.device)]
        return values.reshape(-1, values.shape[-1])

    drives = [rows(head.values) for head in heads]
    chosen = [rows(head.chosen) for head in heads if head.chosen is not None]
    if not len(drives[0]) or drives[0].is_meta:
        return []
    if isinstance(reward, Tensor):
        rewards = rows(layout.per_sample(reward)[..., None])[:, 0]
    else:
        rewards = torch.full((1,), reward, dtype=torch.float64, device="cpu")
    if len(heads) == 1 and rewards.is_cpu and guessing.suits_loops(drives[0]):
        arrays = (each.contiguous().numpy() for each in (drives[0], chosen[0], rewards.double()))
        if (outcome := compiled_outcome(choosers[0], *arrays)) is not None:
            return [outcome]
    joint = [
        Guesses(drive.softmax(-1, dtype=torch.float32), choice.probabilities(drive).float(), guess)
        for choice, drive, guess in zip(choosers, drives, chosen, strict=True)
    ]
    return outcomes_of(joint, rewards, choosers[0].terms or Terms())


def compiled_outcome(
    choice: Choice, drive: np.ndarray, chosen: np.ndarray, rewards: np.ndarray
) -> Outcome | None:
    """Return the outcome of rows of guesses, or None if an answer is ruled out."""
    policy, ends = choice.policy(drive.shape[1]).for_loops(), choice.experience.range[:2]
    outcome = np.zeros(USUAL + drive.shape[1])
    finite = guessing.loops().tally(drive, *policy, chosen, rewards, *ends, outcome)
    return outcome if finite else None
