"""Running statistics that make an agent indifferent to the units of observations and rewards."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hebb import kernels

CLIP = 5.0
"""Standardized observations are limited to this many standard deviations."""

WILD = 30.0
"""A reading counts in the statistics as if it were at most this many standard deviations out."""

WILD_REWARD = 10.0
"""A reward is wild if it is more than this many times as large as any other."""

FIRST = 32
"""So many first observations are judged together, since each alone has too few before it."""


class Statistics(nn.Module):
    """Numbers in a float64 array that the state dict holds, whatever the type of the weights.

    They are updated at every step, for which NumPy takes a fraction of the time that torch does.
    """

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.values = np.zeros(shape)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.values, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        if state.shape != self.values.shape or not state.isfinite().all():
            raise ValueError(
                f"the stored {type(self).__name__} must be finite and of shape "
                f"{self.values.shape}, got shape {tuple(state.shape)}"
            )
        self.values = state.cpu().double().numpy().copy()


class Standardizer(Statistics):
    """Gives each feature zero mean and unit variance over all the observations so far.

    A wild reading is winsorized. At its face value it would inflate the variance for good, and so
    shrink all other readings to nothing. A feature that has been constant has no variance to judge
    by, so its first change is judged when the second comes. The rows of ``values`` are the count,
    the mean, the variance, that constant, and the number of changes from it up to two.

    Example:
        >>> standardizer = Standardizer(1)
        >>> for value in (1000.0, 3000.0):
        ...     _ = standardizer.update(np.array([value]))
        >>> standardizer.standardize(np.array([4000.0])).tolist()
        [2.0]
    """

    _first: tuple[np.ndarray, ...] = ()

    def __init__(self, features: int) -> None:
        super().__init__(5, features)

    def see(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Do :meth:`update`, and return the standardized vector with what that returned."""
        if self.values[0, 0] >= FIRST and len(vector) == self.values.shape[1] and kernels.enabled():
            z = np.empty(len(vector))
            if _loops().standardize(self.values, vector, z, WILD, CLIP):
                return z, None
        wild = self.update(vector)
        return self.standardize(vector), wild

    def update(self, vector: np.ndarray) -> np.ndarray | None:
        """Count one observation. Return it, or one of the first, if it has turned out wild."""
        count, mean, variance = self.values[:3]
        if count[0] < FIRST:
            self._count(vector)
            self._first = (*self._first, vector)
            return self._recount() if count[0] == FIRST else None
        self._note_changes(vector)
        wild = np.abs(vector - mean) > WILD * np.sqrt(variance)
        if not (wild.any() and (wild := wild & (variance > 0)).any()):
            self._count(vector)
            return None
        reach = min(WILD, math.sqrt(count[0])) * np.sqrt(variance)  # it can double the variance
        self._count(np.where(wild, vector.clip(mean - reach, mean + reach), vector))
        return vector

    def _count(self, vector: np.ndarray) -> None:
        """Apply Welford's method."""
        count, mean, variance = self.values[:3]
        count += 1
        deviation = vector - mean
        mean += deviation / count[0]
        variance += (deviation * (vector - mean) - variance) / count[0]

    def _note_changes(self, vector: np.ndarray) -> None:
        """If a feature's second change shows that its first was wild, shrink that to this size."""
        count, mean, variance, constant, changes = self.values
        changed = np.flatnonzero((changes < 2) & (vector != constant))
        changes[changed] += 1
        first, second = count * np.abs(mean - constant), np.abs(vector - constant)
        wild = changed[first[changed] > WILD * second[changed]]
        factor = second[wild] / first[wild]
        mean[wild] = constant[wild] + factor * (mean[wild] - constant[wild])
        variance[wild] *= factor * factor

    def _recount(self) -> np.ndarray | None:
        first, self._first = np.array(self._first), ()
        if len(first) < FIRST:  # the agent was loaded in between
            self.values[3:] = self.values[1], 2 * (self.values[2] > 0)
            return None
        ordered = np.sort(first, 0)
        low, middle, high = ordered[[FIRST // 8, FIRST // 2, -1 - FIRST // 8]]
        self.values[3:] = middle, (first != middle).sum(0).clip(max=2)
        spread = np.where(high > low, high - low, np.sort(np.abs(first - middle), 0)[-2])
        reach = np.where(spread > 0, WILD * spread, np.inf)
        wild = (first < low - reach) | (first > high + reach)
        if not wild.any():
            return None
        tamed = np.where(wild, first.clip(low, high), first)
        self.values[1:3] = tamed.mean(0), tamed.var(0)
        return first[wild.any(1).argmax()]

    def set_extra_state(self, state: Tensor) -> None:
        super().set_extra_state(state)
        self._first = ()

    def standardize(self, vector: np.ndarray) -> np.ndarray:
        """Return the standardized vector. A feature that has never varied becomes 0."""
        mean, variance = self.values[1:3]
        z = np.divide(vector - mean, np.sqrt(variance), np.zeros(len(mean)), where=variance > 0)
        return np.minimum(np.maximum(z, -CLIP, out=z), CLIP, out=z)


@functools.cache
def _loops() -> Any:
    from torch_hebb.agents import kernel

    return kernel


class Errors(Statistics):
    """The number of prediction errors, their mean square and span, and how many were terminal."""

    def __init__(self) -> None:
        super().__init__(4)


class ReturnScale(Statistics):
    """Follows the discounted sum G ← γ G + r of an episode's rewards, as a measure of its values.

    A reward that dwarfs all others may be a fault or a rare prize, so it is believed only when such
    a size comes for the second time.

    Attributes:
        unit: The size of the first reward that was not zero, or 0 until there is one.
        best: The greatest G so far, or 0 if that is greater.
        largest: The greatest |G| so far.
        rms: The root mean square of G.

    Example:
        >>> scale = ReturnScale(discount=0.9)
        >>> [scale.update(reward) for reward in (1.0, 0.0, -9999.0, 2.0, -9999.0)]
        [True, True, False, True, True]
    """

    def __init__(self, discount: float) -> None:
        super().__init__(7)
        self.discount, self._sum = discount, 0.0

    unit = property(lambda self: float(self.values[0]))
    best = property(lambda self: float(self.values[1]))
    largest = property(lambda self: float(self.values[2]))
    rms = property(lambda self: math.sqrt(self.values[3]))

    def start_episode(self) -> None:
        self._sum = 0.0

    def update(self, reward: float) -> bool:
        """Count one reward, and return whether to learn from it."""
        unit, best, largest, square, count, peak, rewarded = self.values.tolist()
        size, before = abs(reward), self._sum
        if 0 < WILD_REWARD * peak < size:
            self.values[5] = size
            return False
        if rewarded == 1 and 0 < WILD_REWARD * size < unit:
            # The first reward was the wild one. Values are learnt in units of this scale, so to
            # shrink the scale is to have learnt from a smaller reward.
            factor = size / unit
            unit, best, largest, before = size, factor * best, factor * largest, factor * before
            square *= factor * factor
        total = self.discount * before + reward
        vars(self).update(_sum=total)  # nn.Module's own assignment is slow
        square += (total * total - square) / (count + 1)
        unit, best, largest = unit or size, max(best, total), max(largest, abs(total))
        peak, rewarded = max(peak, size), rewarded + (size > 0)
        self.values[:] = unit, best, largest, square, count + 1, peak, rewarded
        return True
