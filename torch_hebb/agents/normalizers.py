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
    shrink all other readings to nothing.

    Example:
        >>> standardizer = Standardizer(1)
        >>> for value in (1000.0, 3000.0):
        ...     _ = standardizer.update(np.array([value]))
        >>> standardizer.standardize(np.array([4000.0])).tolist()
        [2.0]
    """

    _first: tuple[np.ndarray, ...] = ()

    def __init__(self, features: int) -> None:
        super().__init__(3, features)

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
        count, mean, variance = self.values
        if count[0] < FIRST:
            self._count(vector)
            self._first = (*self._first, vector)
            return self._recount() if count[0] == FIRST else None
        reach = WILD * np.sqrt(variance)
        wild = np.abs(vector - mean) > reach
        if not (wild.any() and (wild := wild & (variance > 0)).any()):
            self._count(vector)
            return None
        self._count(np.where(wild, vector.clip(mean - reach, mean + reach), vector))
        return vector

    def _count(self, vector: np.ndarray) -> None:
        """Apply Welford's method."""
        count, mean, variance = self.values
        count += 1
        deviation = vector - mean
        mean += deviation / count[0]
        variance += (deviation * (vector - mean) - variance) / count[0]

    def _recount(self) -> np.ndarray | None:
        first, self._first = np.array(self._first), ()
        if len(first) < FIRST:  # the agent was loaded in between
            return None
        low, high = np.sort(first, 0)[[FIRST // 8, -1 - FIRST // 8]]
        reach = np.where(high > low, WILD * (high - low), np.inf)
        wild = (first < low - reach) | (first > high + reach)
        if not wild.any():
            return None
        tamed = np.where(wild, first.clip(low, high), first)
        self.values[1:] = tamed.mean(0), tamed.var(0)
        return first[wild.any(1).argmax()]

    def set_extra_state(self, state: Tensor) -> None:
        super().set_extra_state(state)
        self._first = ()

    def standardize(self, vector: np.ndarray) -> np.ndarray:
        """Return the standardized vector. A feature that has never varied becomes 0."""
        _, mean, variance = self.values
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

    Attributes:
        unit: The size of the first reward that was not zero, or 0 until there is one.
        best: The greatest G so far, or 0 if that is greater.
        largest: The greatest |G| so far.
        rms: The root mean square of G.
    """

    def __init__(self, discount: float) -> None:
        super().__init__(5)
        self.discount, self._sum = discount, 0.0

    unit = property(lambda self: float(self.values[0]))
    best = property(lambda self: float(self.values[1]))
    largest = property(lambda self: float(self.values[2]))
    rms = property(lambda self: math.sqrt(self.values[3]))

    def start_episode(self) -> None:
        self._sum = 0.0

    def update(self, reward: float) -> None:
        """Count one reward."""
        unit, best, largest, square, count = self.values.tolist()
        total = self.discount * self._sum + reward
        vars(self).update(_sum=total)  # nn.Module's own assignment is slow
        square += (total * total - square) / (count + 1)
        unit, best, largest = unit or abs(reward), max(best, total), max(largest, abs(total))
        self.values[:] = unit, best, largest, square, count + 1
