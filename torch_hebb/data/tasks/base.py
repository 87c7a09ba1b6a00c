"""What a trial is, and the class that turns a recipe for one trial into seeded batches."""

import itertools
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_hebb._checks import check_count, check_finite, check_number
from torch_hebb._resources import check_memory

Duration = float | tuple[float, float]
"""Seconds: a fixed time, or the ``(shortest, longest)`` of a time that is drawn for each trial."""

DRAWING = threading.RLock()
"""Held for a whole batch, as an environment or a global generator serves one series at a time."""

_IGNORED = -100
_BYTES_OF_A_TRIAL = 500  # what its Python objects take


class Trial(NamedTuple):
    """One trial, which ends with a choice.

    Attributes:
        inputs: What the network is shown, ``(time, features)``.
        label: The choice that is rewarded, or an array with one for each step. There −100 marks
            a step at which any choice will do. Floats of shape ``(time, outputs)`` are targets for
            the outputs themselves, and there NaN marks one that is free.
        easy: Whether the evidence is strong enough for a subject to be right nearly always.
        evidence: The signed strength of the evidence for choice 1 over choice 0, which is the
            abscissa of a psychometric curve. It is NaN where the task has no such scale.
        task: In a :class:`MultiTask`, the index of the task that the trial comes from.
    """

    inputs: ArrayLike
    label: int | np.ndarray
    easy: bool = True
    evidence: float = math.nan
    task: int = 0


class Trials(NamedTuple):
    """A batch of trials, with the fields of :class:`Trial` as tensors of shape ``(batch,)``.

    Attributes:
        inputs: The inputs, ``(batch, time, features)``, padded with zeros after each trial's end.
        lengths: The number of steps in each trial.
        labels: The labels. If there is one for each step they are ``(batch, time)``, padded with
            −100, which is the label that torch's losses ignore. Targets are ``(batch, time,
            outputs)``, padded with NaN.
    """

    inputs: Tensor
    lengths: Tensor
    labels: Tensor
    easy: Tensor
    evidence: Tensor
    task: Tensor


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    """An endless source of trials. Derive from it and write :meth:`trial`.

    A task holds no random state: the same seed always gives the same trials. If it offers more
    than two choices, override :attr:`choices`.

    Args:
        dt: The length of a step in seconds. Give the network the same value.

    Example:
        >>> class LongerTone(Task):
        ...     def trial(self, rng):
        ...         long = rng.integers(2)
        ...         return Trial(self.timeline(rng, (0.6 if long else 0.3, [1]), (0.2, 0)), long)
        >>> LongerTone().sample(8, seed=0).inputs.shape
        torch.Size([8, 80, 1])
    """

    dt: float = 0.01

    def __post_init__(self) -> None:
        if check_number("dt", self.dt, 0) == 0:
            raise ValueError("dt, the length of a step in seconds, must be positive, got 0")

    @abstractmethod
    def trial(self, rng: np.random.Generator) -> Trial:
        """Draw one trial, taking all its randomness from ``rng``."""

    @property
    def choices(self) -> int:
        """The number of possible responses, and so of output neurons."""
        return 2

    @property
    def input_size(self) -> int:
        """The number of input features."""
        return self.sample(1, seed=0).inputs.shape[2]

    @property
    def names(self) -> list[str]:
        """The name of each task that :attr:`Trials.task` can refer to."""
        return [type(self).__name__]

    def timeline(
        self, rng: np.random.Generator, *periods: tuple[Duration, ArrayLike], noise: float = 0.0
    ) -> np.ndarray:
        """Join periods of constant input into an array of shape ``(time, features)``.

        Args:
            rng: The source of the variable durations and of the noise.
            periods: Pairs of a duration and the input during it. The input has one value for each
                feature, or is one number for all of them.
            noise: The standard deviation of Gaussian noise on each input at a step of 10 ms. It is
                scaled with ``dt``, so that a second of input is equally informative at any step.
        """
        steps = [int(rng.integers(*self._step_range(time), endpoint=True)) for time, _ in periods]
        levels = np.broadcast_arrays(*(np.atleast_1d(level) for _, level in periods))
        check_memory("one trial", 16 * sum(steps) * len(levels[0]), "shorten it, or raise dt")
        inputs = np.repeat(np.array(levels, dtype=np.float32), steps, axis=0)
        if noise:
            inputs += noise * math.sqrt(0.01 / self.dt) * rng.standard_normal(inputs.shape)
        return inputs

    def sample(self, count: int, *, seed: int) -> Trials:
        """Draw a batch of ``count`` trials. It is the first of ``batches(count, seed=seed)``."""
        return next(self.batches(count, seed=seed))

    def batches(self, batch_size: int = 1, *, seed: int, start: int = 0) -> Iterator[Trials]:
        """Yield batches of new trials without end, skipping the first ``start`` at no cost."""
        check_count("batch_size", batch_size)
        check_count("seed", seed, least=0)
        indices = itertools.count(check_count("start", start, least=0))
        generators = (np.random.default_rng([seed, index]) for index in indices)
        return (self._collate(self._draw(batch_size, rng)) for rng in generators)

    def check_durations(self, **durations: Duration) -> None:
        """Refuse, by its name, any duration that steps of ``dt`` cannot represent."""
        for name, duration in durations.items():
            self._step_range(duration, name)

    def _step_range(self, duration: Duration, name: str = "a duration") -> tuple[int, int]:
        ends = tuple(duration) if isinstance(duration, Sequence) else (duration, duration)
        if len(ends) != 2 or check_number(name, ends[0], 0) > check_number(name, ends[1], 0):
            raise ValueError(f"{name} must be seconds or (shortest, longest), got {duration!r}")
        fewest, most = (round(end / self.dt) for end in ends)
        if most == 0 < ends[1]:
            raise ValueError(
                f"{name} of {duration} s would vanish at a step of dt = {self.dt} s; both are in "
                "seconds, so lengthen it or lower dt"
            )
        return fewest, most

    def _draw(self, count: int, rng: np.random.Generator) -> list[Trial]:
        trials, largest = [], 0
        with DRAWING:
            for _ in range(count):
                if not isinstance(trial := self.trial(rng), Trial):
                    raise TypeError(f"{type(self).__name__}.trial() must return a Trial")
                if (size := np.size(trial.inputs)) > largest:  # all are padded to the longest
                    largest, needed = size, count * (8 * size + _BYTES_OF_A_TRIAL)
                    check_memory(f"a batch of {count:,} trials", needed, "draw fewer at a time")
                trials.append(trial)
        return trials

    def _collate(self, trials: list[Trial]) -> Trials:
        source = f"{type(self).__name__}.trial()"
        arrays = [np.asarray(trial.inputs, dtype=np.float32) for trial in trials]
        for array in arrays:
            if array.ndim != 2 or array.size == 0 or array.shape[1:] != arrays[0].shape[1:]:
                raise ValueError(
                    f"{source} must give inputs of shape (time, features), with at least one step "
                    f"and the same features in every trial, got {array.shape}"
                )
        lengths, inputs = [*map(len, arrays)], torch.from_numpy(_padded(arrays, np.float32(0)))
        check_finite(f"the inputs from {source}", inputs)
        _, given, easy, evidence, task = zip(*trials, strict=True)
        labels = self._labels([*map(np.asarray, given)], lengths, source)
        columns = (lengths, "i8"), (labels, None), (easy, "?"), (evidence, "f4"), (task, "i8")
        return Trials(inputs, *(torch.from_numpy(np.array(*column)) for column in columns))

    def _labels(self, given: list[np.ndarray], lengths: list[int], source: str) -> np.ndarray:
        every_step = given[0].ndim > 0
        are_targets = given[0].ndim == 2 and given[0].dtype.kind == "f"
        for array, steps in zip(given, lengths, strict=True):
            if array.shape != (steps, *given[0].shape[1:])[: every_step + are_targets]:
                raise ValueError(
                    f"{source} must give either one label in every trial or one for every step, or "
                    f"a target for every step, got the shape {array.shape} for {steps} steps"
                )
        wrong = flat = np.concatenate(given) if every_step else np.array(given)
        if are_targets:
            if np.isinf(flat.astype(np.float32)).any():
                raise ValueError(f"targets from {source} must be finite, or NaN for a free output")
            return _padded(given, np.float32(np.nan))
        if flat.dtype.kind in "biu":
            wrong = flat[((flat < 0) | (flat >= self.choices)) & ~((flat == _IGNORED) & every_step)]
        if len(wrong):
            raise ValueError(
                f"{source} must give a whole label from 0 to {self.choices - 1}, got "
                f"{wrong.tolist()[0]!r}; set the task's `choices` if it offers more"
            )
        return _padded(given, np.int64(_IGNORED)) if every_step else flat.astype(np.int64)


def _padded(arrays: list[np.ndarray], fill: np.generic) -> np.ndarray:
    """Stack arrays of different lengths, in the type of the value that fills them up."""
    padded = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), fill)
    for row, array in zip(padded, arrays, strict=True):
        row[: len(array)] = array
    return padded
