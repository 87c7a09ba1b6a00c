"""Policies: how a network's outputs choose an action, and the credit that the choice gives them."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

LEAST_NOISE = 0.05
"""The floor on a continuous action's standard deviation, as a share of half its range."""


class Decision(NamedTuple):
    """A sampled action, and for each output the derivative of the action's log-probability."""

    action: Any
    credit: np.ndarray
    entropy: float


class Categorical:
    """One output for each action of a Discrete space, and a softmax over them."""

    def __init__(self, space: spaces.Discrete) -> None:
        self.outputs, self._start = int(space.n), int(space.start)

    def action(self, index: int) -> int:
        """Return the action for which the output with this index stands."""
        return self._start + int(index)

    def best(self, outputs: np.ndarray) -> int:
        """Return the most probable action."""
        return self.action(int(outputs.argmax()))

    def sample(self, outputs: np.ndarray, rng: np.random.Generator, bonus: float) -> Decision:
        """Draw an action. The credit includes ``bonus`` times the derivative of the entropy."""
        log_p = outputs - outputs.max()
        log_p -= math.log(np.exp(log_p).sum())
        p = np.exp(log_p)
        entropy = -float(p @ log_p)
        index = min(int(p.cumsum().searchsorted(rng.random(), side="right")), self.outputs - 1)
        credit = p * (-1 - bonus * (log_p + entropy))
        credit[index] += 1
        return Decision(self.action(index), credit, entropy)


class Gaussian:
    """Two outputs for each element of a Box: first all the means, then all the noise levels.

    Where the Box has both bounds, its range is mapped to [−1, 1], and the mean is the tanh of its
    output. Samples are clipped to the bounds.
    """

    def __init__(self, space: spaces.Box) -> None:
        self._space = space
        self._low, self._high = (np.ravel(b).astype(np.float64) for b in (space.low, space.high))
        # Many environments write the largest float where they mean no bound.
        self._bounded = np.maximum(-self._low, self._high) < 1e30
        low, high = np.where(self._bounded, self._low, -1), np.where(self._bounded, self._high, 1)
        self._centre = ((low + high) / 2).clip(self._low, self._high)
        self._radius = (high - low) / 2
        self._size, self.outputs = len(low), 2 * len(low)

    def _means(self, outputs: np.ndarray) -> np.ndarray:
        drive = outputs[: self._size]
        return np.where(self._bounded, np.tanh(drive), drive)

    def _action(self, unit: np.ndarray) -> np.ndarray:
        action = (self._centre + self._radius * unit).clip(self._low, self._high)
        if not np.issubdtype(self._space.dtype, np.floating):
            action = action.round()
        return action.astype(self._space.dtype).reshape(self._space.shape)

    def best(self, outputs: np.ndarray) -> np.ndarray:
        """Return the mean action."""
        return self._action(self._means(outputs))

    def sample(self, outputs: np.ndarray, rng: np.random.Generator, bonus: float) -> Decision:
        """Draw an action. The credit includes ``bonus`` times the derivative of the entropy."""
        means, level = self._means(outputs), (1 + np.tanh(outputs[self._size :] / 2)) / 2
        std = LEAST_NOISE + (1 - LEAST_NOISE) * level
        noise = rng.standard_normal(self._size)
        of_means = noise * (1 - self._bounded * means**2) / std
        of_levels = (noise**2 - 1 + bonus) * (1 - LEAST_NOISE) * level * (1 - level) / std
        entropy = float(np.log(std * math.sqrt(2 * math.pi * math.e)).sum())
        credit = np.concatenate([of_means, of_levels])
        return Decision(self._action(means + std * noise), credit, entropy)


Policy = Categorical | Gaussian


def policy_for(space: spaces.Space) -> Policy:
    """Return the policy that suits an action space, or refuse the space."""
    if isinstance(space, spaces.Discrete):
        return Categorical(space)
    if isinstance(space, spaces.Box):
        return Gaussian(space)
    raise TypeError(
        f"the action space is a {type(space).__name__}, and an agent acts only in Discrete and Box "
        "spaces; convert it with gymnasium.wrappers.TransformAction"
    )
