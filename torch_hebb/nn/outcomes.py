"""What the guesses of one update earned, as sums that add up over batches and processes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hebb.nn.experience import Terms, Trials

LOWEST, HIGHEST, SAMPLES, INFORMATION, TRIALS = range(5)
USUAL = TRIALS + len(Trials._fields)

Outcome = np.ndarray
"""The lowest and the highest reward; the number of guesses and their information; the fields of
:class:`Trials`; and the sum of each answer's probability p."""


class Guesses(NamedTuple):
    """The guesses of one choice, with one row for each.

    Attributes:
        beliefs: p, the softmax of its input.
        chances: π, the probabilities with which it guessed.
        chosen: The one-hot guess.
    """

    beliefs: Tensor
    chances: Tensor
    chosen: Tensor

    def per_guess(self) -> Tensor:
        """Return p, c, w and N of each guess, as :class:`Trials` defines them."""
        possible = self.chances > 1e-30
        inverse = self.chances.reciprocal().where(possible, 0)
        weights, answers = inverse.sum(1).reciprocal(), possible.sum(1).to(inverse)
        counts = weights * (inverse * self.chosen).sum(1)
        return torch.stack([(self.beliefs * self.chosen).sum(1), counts, weights, answers])


def outcomes_of(joint: Sequence[Guesses], rewards: Tensor, terms: Terms) -> list[Outcome]:
    """Return the outcome of each of the choices that make one guess together."""
    per_guess = torch.stack([each.per_guess() for each in joint])
    given, per_choice, *usual = _read([rewards, per_guess, *(k.beliefs.sum(0) for k in joint)])
    expected, counts, weights, answers = per_choice.prod(0)
    errors = (clipped := given.clip(terms.lowest, terms.highest)) - terms.lowest
    errors = errors / (terms.highest - terms.lowest) - expected
    earned, spread = counts * clipped, counts**2 * (errors**2 + expected * (1 - expected))
    trials = weights, weights * answers, counts, earned, earned * clipped, counts * expected, spread
    outcomes = []
    for (own, _, _, number), beliefs in zip(per_choice, usual, strict=True):
        information = (own * (1 - own) / np.maximum(number - 1, 1)).sum()
        head = given.min(), given.max(), len(own), information
        outcomes.append(np.concatenate([head, np.sum(trials, 1), beliefs]))
    return outcomes


def _read(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """Return tensors as arrays of float64, for which the host waits for the device once."""
    if remote := [each.flatten().float() for each in tensors if not each.is_cpu]:
        parts = iter(torch.cat(remote).cpu().split([len(each) for each in remote]))
        tensors = [each if each.is_cpu else next(parts).view(each.shape) for each in tensors]
    return [each.double().numpy() for each in tensors]


def together(outcomes: Sequence[Outcome]) -> Outcome:
    """Return the outcome of several batches as one update."""
    stacked = np.stack(outcomes)
    total = stacked.sum(0)
    total[LOWEST], total[HIGHEST] = stacked[:, LOWEST].min(), stacked[:, HIGHEST].max()
    return total
