"""What a :class:`Choice` learns about its rewards, so that it maximizes any of them.

The prediction error r − p fits the probability p of each answer to its mean reward. That is right
where one answer pays 1 and the others 0, but elsewhere the choice would only match the rewards.
Three things are therefore learnt besides:

- The range of the rewards, which is mapped to [0, 1].
- The ratio of reward to punishment at which the answers' mean rewards add up to 1, as
  probabilities must. It is 1 if exactly one answer is right.
- How much practice it has had. Its guesses grow greedier with that, while p stays calibrated.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_hebb.plasticity.signals import LARGEST_REWARD

NOVICE, SHARPEST = 12.0, 30.0
"""The sharpness of the guesses is 1 + (practice / NOVICE)², up to SHARPEST."""

BOLDEST, SETTLING, PACE = 1.5, 400.0, 0.075
"""Where rewards are not right or wrong, δ is multiplied by BOLDEST / (1 + (updates / SETTLING)²).

That averages out their noise. It stops where a batch takes as long a step as one sample did. With
many answers, the updates count only as far as each has added PACE to the practice.
"""

MEMORY = 2000
"""About how many updates the ratio of reward to punishment is estimated from."""

DOUBT = 3.0
"""That ratio stays 1 unless the evidence against it exceeds this many standard errors."""

FIRST_SPELL, SPELL, STALE = 16, 512, 100.0
"""The rewards of a spell of updates replace the range if that is STALE times as wide, or the first.

Otherwise it only widens, so that the prize of an answer which is seldom tried keeps its worth.
"""


class Terms(NamedTuple):
    """The terms of δ = gain · u (1 − p) − loss · (1 − u) p, where u is the reward within its range.

    Attributes:
        lowest: The reward at which u is 0.
        highest: The one at which it is 1. A reward outside of the range counts as its nearer end.
        gain: The weight of a reward.
        loss: The weight of a punishment.
    """

    lowest: float = 0.0
    highest: float = 1.0
    gain: float = 1.0
    loss: float = 1.0

    def within(self, reward: Tensor | float) -> Tensor | float:
        """Return u."""
        lowest, width = self.lowest, self.highest - self.lowest
        if not isinstance(reward, Tensor):
            return min(max((reward - lowest) / width, 0.0), 1.0)
        if reward.dtype is torch.bool and (lowest, width) == (0, 1):
            return reward
        reward = reward.to(torch.promote_types(reward.dtype, torch.float32))
        return ((reward - lowest) / width).clamp_(0, 1)


class Trials(NamedTuple):
    """Sums over judged guesses, which estimate what guessing uniformly would have earned.

    A guess of the chance π counts c = w / π, where w = 1 / Σ_answers 1 / π. So c is at most 1.

    Attributes:
        weight: Σ w.
        answers: Σ w N, with N the number of possible answers.
        tried: Σ c.
        earned: Σ c r.
        squares: Σ c r².
        expected: Σ c p.
        variance: An estimate of the variance of Σ c (u − p), which errs on the high side.
    """

    weight: float = 0.0
    answers: float = 0.0
    tried: float = 0.0
    earned: float = 0.0
    squares: float = 0.0
    expected: float = 0.0
    variance: float = 0.0


class Range(NamedTuple):
    """The range of the rewards. An extreme counts once two updates of a spell have reached it.

    So one wild reward changes nothing.

    Attributes:
        lowest: The lower end.
        highest: The upper end.
        lows: The two lowest rewards of this spell, each from another update.
        highs: Its two highest.
        updates: How many updates the spell has had.
        spell: How many it lasts at least. It goes on until rewards have differed.
    """

    lowest: float = 0.0
    highest: float = 1.0
    lows: tuple[float, float] = (LARGEST_REWARD, LARGEST_REWARD)
    highs: tuple[float, float] = (-LARGEST_REWARD, -LARGEST_REWARD)
    updates: float = 0
    spell: float = FIRST_SPELL

    def after(self, lowest: float, highest: float) -> "Range":
        """Return the range after an update whose rewards had these extremes."""
        (least, low), (most, high) = self.lows, self.highs
        low, high = min(low, max(least, lowest)), max(high, min(most, highest))
        ends = min(self.lowest, low), max(self.highest, high)
        if self.updates + 1 >= self.spell and low < high:
            stale = self.spell == FIRST_SPELL or ends[1] - ends[0] > STALE * (high - low)
            return Range(*((low, high) if stale else ends), spell=SPELL)
        seen = (min(least, lowest), low), (max(most, highest), high)
        return Range(*ends, *seen, self.updates + 1, self.spell)

    def differs_from(self, other: "Range") -> bool:
        """Return whether two ranges share less than half of what they cover."""
        shared = min(self.highest, other.highest) - max(self.lowest, other.lowest)
        return 2 * shared < max(self.highest, other.highest) - min(self.lowest, other.lowest)


class Experience(NamedTuple):
    """All that a choice knows of its rewards.

    Attributes:
        practice: The sum of p (1 − p) over its guesses, for each rival of an answer. Each update
            adds its own over the root of its size, as the length of a step grows with that root.
        updates: The number of updates.
        samples: The number of guesses in the last one.
        range: The range of the rewards.
        trials: The sums over its recent guesses.
    """

    practice: float = 0.0
    updates: float = 0.0
    samples: float = 1.0
    range: Range = Range()
    trials: Trials = Trials()

    @property
    def sharpness(self) -> float:
        """The factor on the choice's input in the softmax from which a guess is drawn."""
        return min(1 + (self.practice / NOVICE) ** 2, SHARPEST)

    @property
    def terms(self) -> Terms:
        """How a reward becomes a prediction error."""
        lowest, highest, trials = self.range.lowest, self.range.highest, self.trials
        if trials.answers <= trials.weight or not trials.tried:
            return Terms(lowest, highest)
        rivals, width = trials.answers / trials.weight - 1, highest - lowest
        earned = (trials.earned - lowest * trials.tried) / width
        mean = min(max(earned / trials.tried, 0.01 / rivals), 0.99)
        # Rewards between the ends vary less than right or wrong does, and δ makes up for that.
        between = (lowest + highest) * trials.earned - lowest * highest * trials.tried
        between = max(between - trials.squares, 0) / (trials.tried * width**2 * mean * (1 - mean))
        size = max(1 - between, 1 / 16) ** -0.5
        surprise, doubt = (earned - trials.expected) ** 2, DOUBT**2 * trials.variance
        if surprise <= doubt:
            return Terms(lowest, highest, size, size)
        sure = 1 - doubt / surprise
        root = ((1 - mean) / (mean * rivals)) ** (sure / 2)
        age = min(self.updates, self.practice / PACE) / SETTLING
        size *= (BOLDEST / min(1 + age**2, self.samples**0.5)) ** sure
        return Terms(lowest, highest, size * root, size / root)

    def after(self, outcome: Sequence[float]) -> Self:
        """Return the experience after an update, given its outcome without the probabilities."""
        lowest, highest, samples, information, *new = outcome
        if (range_ := self.range.after(lowest, highest)).differs_from(self.range):
            return type(self)(range=range_)  # what was learnt in the old unit misleads
        sums = [(1 - 1 / MEMORY) * old + more for old, more in zip(self.trials, new, strict=True)]
        practice = self.practice + information / samples**0.5
        return type(self)(practice, self.updates + 1, samples, range_, Trials(*sums))

    def numbers(self) -> list[float]:
        """Return the form in which it is stored."""
        counts, (lowest, highest, lows, highs, *spell) = self[:3], self.range
        return [*counts, lowest, highest, *lows, *highs, *spell, *self.trials]

    @classmethod
    def of(cls, numbers: Sequence[float]) -> Self:
        """Return the experience that :meth:`numbers` gave, or raise a ValueError."""
        if len(numbers) != len(cls().numbers()) or not all(map(math.isfinite, numbers)):
            raise ValueError(f"it must hold {len(cls().numbers())} finite numbers")
        practice, updates, samples, lowest, highest, least, low, most, high, *rest = numbers
        range_ = Range(lowest, highest, (least, low), (most, high), rest[0], rest[1])
        if not (samples >= 1 and lowest < highest):
            raise ValueError("it must hold a range of rewards and a number of samples")
        return cls(practice, updates, samples, range_, Trials(*rest[2:]))
