"""The network's answer: the credit that its output sends, and the reward that it expects."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_hebb.learning.planning import Signal
from torch_hebb.plasticity.layout import Layout


@dataclass(frozen=True, eq=False)
class Answer:
    """What the global signal is about.

    Attributes:
        credit: g, shaped like the output: the direction in which a positive signal moves it.
        expected: The reward that the network expects for each sample.
        layout: The shape of the samples.
    """

    credit: Tensor
    expected: Tensor
    layout: Layout

    @classmethod
    def of_choice(cls, drive: Tensor, chosen: Tensor, layout: Layout) -> Self:
        """Return g = (onehot(a) − p) / (1 − p_a), with the expected reward p_a, for the guess a."""
        drive = drive.to(torch.promote_types(drive.dtype, torch.float32))
        chosen = chosen.to(drive.dtype)
        # The softmax over the others is p / (1 − p_a), without 0 / 0 when the guess is certain.
        others = drive.masked_fill(chosen > 0, -torch.inf).softmax(-1).nan_to_num_(0)
        return cls(chosen - others, (drive.softmax(-1) * chosen).sum(-1), layout)

    @classmethod
    def of_credit(cls, credit: Tensor, layout: Layout) -> Self:
        """Return an answer with the given credit, which expects no reward."""
        credit = credit.detach().to(torch.promote_types(credit.dtype, torch.float32), copy=True)
        return cls(credit, credit.new_zeros(layout.shape), layout)

    def error(self, signal: Signal) -> Tensor:
        """Return δ for each sample: r − expected, or signal · (1 − expected).

        So a signal of 1 does what a reward of 1 does, and a choice follows signal · ∇ log p_a.
        """
        value = signal.value
        if isinstance(value, Tensor):
            value = self.layout.per_sample(value).to(self.expected.dtype).to(self.expected.device)
        return value * (1 - self.expected) if signal.signed else value - self.expected

    def weighted(self, error: Tensor) -> Tensor:
        """Return δ g."""
        return self.credit * error.view(*error.shape, *[1] * (self.credit.ndim - error.ndim))
