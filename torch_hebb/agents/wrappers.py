"""Gymnasium's normalizing wrappers, whose statistics are a part of what an agent has learnt."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import NormalizeObservation, NormalizeReward

from torch_hebb.agents.environments import chain

Statistics = dict[str, list[dict[str, Any]]]
"""For each kind of wrapper, the mean, variance and count of each one, from the outermost inward.

A kind is absent if the agent has not seen its environment, as in a loop of the user's own.
"""

_KINDS = {NormalizeObservation: "obs_rms", NormalizeReward: "return_rms"}
_FIELDS = "mean", "var", "count"


def _running(env: Any, kind: type) -> list[Any]:
    return [getattr(layer, _KINDS[kind]) for layer in chain(env) if isinstance(layer, kind)]


def read(env: gym.Env | None) -> Statistics:
    """Return the statistics of an environment's normalizing wrappers, as plain values."""
    return {
        kind.__name__: [
            {field: np.asarray(getattr(each, field)).tolist() for field in _FIELDS}
            for each in _running(env, kind)
        ]
        for kind in (() if env is None else _KINDS)
    }


def checked(stored: Any) -> Statistics:
    """Return statistics from a file, unless they are damaged."""
    try:
        arrays = [
            (field, np.asarray(entry[field], np.float64))
            for entries in stored.values()
            for entry in entries
            for field in _FIELDS
        ]
        if all(np.isfinite(a).all() and (field == "mean" or (a >= 0).all()) for field, a in arrays):
            return stored
    except (AttributeError, LookupError, TypeError, ValueError):
        pass
    raise ValueError("the stored statistics of the environment's wrappers are damaged")


def write(env: gym.Env, statistics: Statistics) -> None:
    """Give an environment's wrappers these statistics, unless its observations would differ."""
    for kind in _KINDS:
        running, stored = _running(env, kind), statistics.get(kind.__name__, [])
        shapes = [[np.shape(entry[field]) for field in _FIELDS] for entry in stored]
        if shapes == [[np.shape(getattr(each, field)) for field in _FIELDS] for each in running]:
            for each, entry in zip(running, stored, strict=True):
                each.mean, each.var = (_array(entry[f], each.mean.dtype) for f in ("mean", "var"))
                each.count = float(entry["count"])
        elif kind is NormalizeObservation and kind.__name__ in statistics:
            raise ValueError(
                f"the agent has learnt under {len(stored)} NormalizeObservation wrappers, whose "
                f"statistics do not fit the {len(running)} of this environment, so it would see "
                "other values than it learnt from; wrap the environment as it was for learning"
            )
        elif kind is NormalizeObservation:
            warnings.warn(
                "the agent holds no statistics for NormalizeObservation, so the wrapper keeps its "
                "own; they must be those that the agent has learnt under",
                stacklevel=4,
            )


def _array(values: Any, dtype: np.dtype) -> np.ndarray:
    """Return values in a wrapper's type, unless its observations had widened that to float64."""
    wide = np.array(values, np.float64)
    with np.errstate(over="ignore"):
        return narrow if np.array_equal(narrow := wide.astype(dtype), wide) else wide


@contextmanager
def frozen(env: gym.Env, statistics: Statistics | None) -> Iterator[None]:
    """Within the block, let an environment's wrappers hold these statistics and update none."""
    if statistics is None:
        yield
        return
    before = read(env)
    layers: list[Any] = [layer for layer in chain(env) if isinstance(layer, tuple(_KINDS))]
    updating = [layer.update_running_mean for layer in layers]
    try:
        write(env, statistics)
        if any(each.count < 1 for each in _running(env, NormalizeObservation)):
            raise ValueError(
                "neither the agent nor this NormalizeObservation holds the statistics of learning; "
                "pass the wrapper that the agent has learnt under, or let it learn in this one"
            )
        for layer in layers:
            layer.update_running_mean = False
        yield
    finally:
        write(env, before)
        for layer, flag in zip(layers, updating, strict=True):
            layer.update_running_mean = flag


class RewardMeter(gym.Wrapper):
    """Sums the rewards that pass through it."""

    total = 0.0

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.total += np.asarray(result[1]).item()
        return result

    def take(self) -> float:
        """Return the sum since the last call."""
        total, self.total = self.total, 0.0
        return total


@contextmanager
def metered(env: gym.Env) -> Iterator[RewardMeter | None]:
    """Yield a meter of the task's own rewards, or None if no wrapper normalizes them.

    It sits under the innermost ``NormalizeReward`` for the length of the block. Undoing the scale
    from outside would fail wherever a further wrapper clips the rewards or repeats the actions.
    """
    scalers = [layer for layer in chain(env) if isinstance(layer, NormalizeReward)]
    if not scalers:
        yield None
        return
    scalers[-1].env = meter = RewardMeter(scalers[-1].env)
    try:
        yield meter
    finally:
        scalers[-1].env = meter.env
