"""The network's answer: the credit that its outputs send, and the reward that it expects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hebb._checks import check_finite
from torch_hebb.nn.experience import Terms
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.signals import Signal
from torch_hebb.synapses.base import as_type

IGNORED = -100
"""The label of a sample that is not to be learnt, as in torch's cross-entropy."""


@dataclass(frozen=True, eq=False)
class Answer:
    """What the global signal is about, in one output.

    Attributes:
        credit: g, shaped like the output: the direction in which a positive signal moves it.
        expected: The reward that the network expects for each sample.
        layout: The shape of the samples.
        taught: Whether a teacher gave the answer, so that a reward only weighs it.
        is_error: Whether δ g is the difference between a target and the output.
        weights: How much each sample counts, or None if all count 1.
        given: The one-hot guess or label, or the target. A credit that was set has none.
        terms: How a guess turns a reward into δ, or None for any other answer.
    """

    credit: Tensor
    expected: Tensor
    layout: Layout
    taught: bool = False
    is_error: bool = False
    weights: Tensor | None = None
    given: Tensor | None = None
    terms: Terms | None = None

    def error(self, signal: Signal) -> Tensor:
        """Return δ for each sample: r − expected on its ``terms``, or signal · (1 − expected).

        So a signal of 1 does what a reward of 1 does, and a choice follows signal · ∇ log p_a.
        """
        expected, terms = self.expected, self.terms or Terms()
        if signal.signed or signal.deferred:
            value = signal.value
        else:
            value = signal.share() if self.terms is None else terms.within(signal.value)
        if isinstance(value, Tensor):
            value = self.layout.per_sample(value).to(expected.dtype)
            value = value if value.device == expected.device else value.to(expected.device)
        if signal.signed or self.taught:
            error = value * (1 - expected)
        elif terms.gain == terms.loss == 1:
            error = value - expected
        else:
            error = terms.gain * value * (1 - expected) - terms.loss * (1 - value) * expected
        if self.weights is not None:
            error = error * self.weights
        running = self.layout.running
        return error if running is None else error * running

    def counts(self, error: Tensor) -> Tensor | None:
        """Return how much each sample counts, which under a teacher's target is its reward."""
        running = self.layout.running
        if self.taught and self.is_error:
            return error.abs()
        if self.weights is None or running is None:
            return running if self.weights is None else self.weights
        return self.weights * running

    def with_weights(self, weights: Tensor) -> "Answer":
        """Return the answer with a weight for each sample, or for each sequence."""
        return replace(self, weights=self.layout.per_sample(weights).to(self.expected))

    def from_output(self, output: Tensor) -> "Answer | None":
        """Return the same guess or target as the answer of another output, if there is one."""
        if self.given is None:
            return None
        if self.is_error:
            own = of_target(self.given, output, self.layout)
        else:
            own = of_choices({0: Guess(output, self.given, self.layout)}, taught=self.taught)[0]
        return replace(self, credit=own.credit, expected=own.expected)

    def weighted(self, error: Tensor) -> Tensor:
        """Return δ g."""
        return self.credit * _widened(error, self.credit)


class Guess(NamedTuple):
    """A choice's input and one-hot output, with the layout and the terms of its :class:`Answer`."""

    drive: Tensor
    chosen: Tensor
    layout: Layout
    terms: Terms | None = None


def of_choices(choices: Mapping[int, Guess], *, taught: bool = False) -> dict[int, Answer]:
    """Return g = (onehot(a) − p) / (1 − p_a), with the expected reward p_a, for each guess a.

    Several choices for the same samples are one guess, whose p_a is the product of theirs.

    Args:
        choices: The guess of each choice, by its head.
        taught: Whether the guesses are a teacher's. A row of zeros then is a sample to ignore.
    """
    answers = {}
    for head, (drive, chosen, layout, terms) in choices.items():
        drive = as_type(drive, _precise(drive))
        chosen = as_type(chosen, drive.dtype)
        others = drive.softmax(-1)
        expected = (picked := others * chosen).sum(-1)
        # Their own sum is 1 − p_a, and stays exact when the guess is nearly certain.
        rest = others.sub_(picked).sum(-1, keepdim=True).clamp_(min=torch.finfo(drive.dtype).tiny)
        if taught:
            expected = expected.add_(1 - chosen.sum(-1))
        credit = torch.addcdiv(chosen, others, rest, value=-1, out=picked)
        answers[head] = Answer(credit, expected, layout, taught, given=chosen, terms=terms)
    if len(answers) == 1:
        return answers
    return {head: _within(answer, list(answers.values())) for head, answer in answers.items()}


def _within(answer: Answer, answers: Sequence[Answer]) -> Answer:
    """Return one choice's part of the joint guess."""
    own = answer.expected
    joint = torch.stack([each.expected for each in answers if each.expected.shape == own.shape])
    joint = joint.prod(0)
    share = ((1 - own) / (1 - joint)).where(joint < 1, 1)
    return replace(answer, credit=answer.credit * share[..., None], expected=joint, given=None)


def one_hot(labels: Tensor, drive: Tensor, layout: Layout) -> Tensor:
    """Return a teacher's labels as a choice's output, with zeros where they are to be ignored."""
    classes, shape = drive.shape[-1], drive.shape[:-1]
    if fits := not labels.is_floating_point() and labels.shape == shape:
        labels = labels.long()
        known = (
            labels != IGNORED if layout.running is None else (labels != IGNORED) & layout.running
        )
        labels = labels * known
        fits = not ((labels < 0) | (labels >= classes)).any()
    if not fits:
        raise ValueError(
            f"target must hold a class from 0 to {classes - 1} for each sample, or {IGNORED} to "
            f"ignore it, in shape {tuple(shape)}, got {labels.dtype} of {tuple(labels.shape)}"
        )
    return torch.zeros_like(drive).scatter_(-1, labels[..., None], 1) * known[..., None]


def replayed(choices: Tensor, guess: Tensor) -> Tensor:
    """Return recorded choices in the form of a one-hot guess."""
    answers, shape = guess.shape[-1], guess.shape[:-1]
    choices = choices.reshape(shape) if choices.numel() == shape.numel() == 1 else choices
    fits = choices.shape == shape and not choices.is_floating_point()
    if not fits or ((choices < 0) | (choices >= answers)).any():
        raise ValueError(
            f"choices must hold an integer from 0 to {answers - 1} for each sample, in shape "
            f"{tuple(shape)}, got {choices.dtype} of {tuple(choices.shape)}; weigh() leaves out a "
            "trial that has no choice"
        )
    return torch.zeros_like(guess).scatter_(-1, choices.long()[..., None], 1)


def check_weights(weights: Any, layouts: Sequence[Layout]) -> Tensor:
    """Return a copy of the weights of the samples, or refuse them."""
    weights = torch.as_tensor(weights).detach().float()
    for layout in layouts:
        try:
            counted = _without_padding(layout.per_sample(weights), layout)
        except ValueError:
            raise ValueError(
                f"weights must hold one number for each sample, in shape {tuple(layout.shape)}, or "
                f"one for each sequence, got shape {tuple(weights.shape)}"
            ) from None
        if not (counted.isfinite() & (counted >= 0)).all():
            raise ValueError("weights must be finite and at least 0; 0 leaves a sample out")
    return weights.nan_to_num(0, 0, 0)


def of_target(target: Tensor, output: Tensor, layout: Layout) -> Answer:
    """Return the answer that moves an output toward a target, down the squared error."""
    _check_shape("target", target, output)
    target = target.detach().to(_precise(output), copy=True)
    credit = _without_padding(target - output, layout)
    check_finite("target − output", credit)
    expected = credit.new_zeros(layout.shape)
    return Answer(credit, expected, layout, taught=True, is_error=True, given=target)


def of_credit(credit: Tensor, output: Tensor, layout: Layout) -> Answer:
    """Return an answer with the given credit. A credit of 1 marks a predicted value."""
    _check_shape("credit", credit, output)
    dtype = torch.promote_types(credit.dtype, _precise(output))
    credit = _without_padding(credit.detach().to(dtype, copy=True), layout)
    if distance := float((credit - 1).abs().sum()):  # one look at the device serves both ends
        check_finite("credit", credit, distance)
    return Answer(credit, credit.new_zeros(layout.shape), layout, is_error=not distance)


def _check_shape(name: str, values: Tensor, output: Tensor) -> None:
    if not isinstance(values, Tensor) or values.shape != output.shape:
        got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"{name} must have the output's shape {tuple(output.shape)}, got {got}")


def _without_padding(values: Tensor, layout: Layout) -> Tensor:
    running = layout.running
    return values if running is None else values.where(_widened(running, values), 0)


def _widened(per_sample: Tensor, like: Tensor) -> Tensor:
    return per_sample.view(*per_sample.shape, *[1] * (like.ndim - per_sample.ndim))


def _precise(values: Tensor) -> torch.dtype:
    return torch.float64 if values.dtype is torch.float64 else torch.float32
