"""The tasks of NeuroGym, the field's suite of cognitive experiments."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from torch_hebb._checks import check_number
from torch_hebb.data.tasks.base import Task, Trial
from torch_hebb.data.tasks.environments import Sampler, import_neurogym, make
from torch_hebb.data.tasks.multitask import MultiTask

_PROBES = 32
_PROBES_FOR_A_RARE_LABEL = 1000


@dataclass(frozen=True)
class NeuroGym(Task):
    """The trials of a NeuroGym task, with its observations as inputs and its actions as choices.

    Choice 0 is usually to fixate. In a decision between choices 1 and 2, the evidence is the
    trial's coherence or its difference between two stimuli, and is positive for choice 1.

    Args:
        env: The id of a task, such as "DelayComparison-v0", or an environment. The task takes an
            environment over, so use it for nothing else.
        dt: The length of a step in seconds, although NeuroGym counts milliseconds. By default it
            is the environment's own. Give the network the same value.
        every_step: Whether a trial has a label for each step, or only that of its last step.
            By default it has only the last, and a task whose last label never varies is refused.
        options: Arguments for the task with that id, such as ``timing`` in milliseconds.
        strict: Whether to refuse a period that is shorter than a step, and a wrapper that would be
            missing from the trials.
    """

    env: Any
    _: KW_ONLY
    dt: float | None = None  # type: ignore[assignment]
    every_step: bool | None = None
    options: dict[str, Any] | None = None
    strict: bool = True
    _is_binary: bool = field(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.dt is not None:
            super().__post_init__()
        if self.options and not isinstance(self.env, str):
            raise ValueError("options are for building a task from its id, but env is built")
        if "dt" in (self.options or ()):
            raise ValueError("give dt in seconds as an argument of its own, and not in options")
        object.__setattr__(self, "_sampler", self._new_sampler(self.strict))
        own = check_number("the environment's dt", self._sampler.core.dt, 0) / 1000
        if self.dt is None:
            object.__setattr__(self, "dt", own)
        elif not math.isclose(self.dt, own):
            raise ValueError(
                f"dt is {self.dt:g} s, but {self._name} has steps of {own:g} s; leave dt out, or "
                "build the environment with that step in milliseconds"
            )
        object.__setattr__(self, "_is_binary", self._check_labels() == {1, 2})

    @property
    def names(self) -> list[str]:
        return [self._name]

    def trial(self, rng: np.random.Generator) -> Trial:
        inputs, labels, conditions = self._sampler.draw(rng)
        last, easy, evidence = labels[-1].item(), True, math.nan
        if self._is_binary and isinstance(conditions, Mapping):
            strength, easy = self._strength(conditions)
            evidence = strength if last == 1 else -strength
        label = labels if self.every_step else last
        return Trial(inputs.reshape(len(inputs), -1), label, easy, evidence)

    def _strength(self, conditions: Mapping[str, Any]) -> tuple[float, bool]:
        """Return the size of the evidence, and whether it is at least half of the greatest."""
        if "v1" in conditions and "v2" in conditions:
            return abs(conditions["v1"] - conditions["v2"]), True
        cued = {0: "coh_1", 1: "coh_2"}.get(conditions.get("context", -1), "coh")
        if (coherence := conditions.get(cued)) is None:
            return math.nan, True
        return abs(coherence), abs(coherence) >= max(getattr(self._sampler.core, "cohs", [0])) / 2

    @cached_property
    def _name(self) -> str:
        if isinstance(self.env, str):
            return re.sub(r"^.*\.|-v\d+$", "", self.env)
        return type(getattr(self.env, "unwrapped", self.env)).__name__

    @cached_property
    def _arguments(self) -> dict[str, Any]:
        """What the environment is built with, which is settled before dt gets its default."""
        step = round(1000 * (self.dt or 0), 6)
        given = {"dt": int(step) if step == int(step) else step} if step else {}
        return {**(self.options or {}), **given}

    @cached_property
    def _sampler(self) -> Sampler:
        return self._new_sampler(strict=False)  # that of a pickle, which has been checked

    def _new_sampler(self, strict: bool) -> Sampler:
        env = make(self.env, self._arguments) if isinstance(self.env, str) else self.env
        return Sampler(env, self._name, strict)

    @cached_property
    def choices(self) -> int:
        space = getattr(self._sampler.core, "action_space", None)
        if np.ndim(count := getattr(space, "n", [])) or getattr(space, "start", 0):
            raise ValueError(
                f"{self._name} must offer choices that are counted from 0, but its actions are "
                f"{space}; th.Agent learns continuous actions"
            )
        return int(count)  # type: ignore[arg-type]

    def _check_labels(self) -> set[int]:
        """Refuse a ground truth that is no choice, and return the labels that trials end with."""
        choices, examples = np.arange(self.choices), self._sampler.probe(_PROBES)
        labels = np.concatenate([trial.labels for trial in examples])
        if labels.ndim != 1 or labels.dtype.kind not in "iu" or not np.isin(labels, choices).all():
            raise ValueError(
                f"the ground truth of {self._name} is not one of its {len(choices)} actions at "
                "each step, so it gives no labels; th.Agent learns from its rewards"
            )
        last = {int(trial.labels[-1]) for trial in examples}
        if len(last) == 1 and self.every_step is None:
            last = {int(each.labels[-1]) for each in self._sampler.probe(_PROBES_FOR_A_RARE_LABEL)}
            if len(last) == 1:
                raise ValueError(
                    f"every trial of {self._name} ends with the label {min(last)}, so a network "
                    "would be right without learning; set every_step=True if the task is about "
                    "when to respond, or every_step=False to keep that one label"
                )
        return last

    def __getstate__(self) -> dict[str, Any]:
        # A sampler holds functions that cannot be pickled, so it is built anew from the start.
        self._sampler.reset()
        return {k: v for k, v in vars(self).items() if k != "_sampler"}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # the timers of a copy would still draw from the original


@dataclass(frozen=True, kw_only=True)
class Yang19(MultiTask):
    """The 20 tasks of Yang et al. (2019), from NeuroGym's collection ``yang19``.

    The 53 inputs are a fixation cue, two rings of 16 directions and a one-hot cue for the task. The
    17 choices are to fixate and the 16 directions.

    Args:
        dt: The length of a step in seconds, which is 0.1 by default.
        every_step: Whether a trial has a label for each step, or only that of its last step.
    """

    tasks: Sequence[Task] | None = field(default=None, init=False, repr=False)
    every_step: bool = False

    @cached_property
    def members(self) -> list[Task]:
        """The tasks, in the order of their cues."""
        names = import_neurogym("neurogym.envs.collections").get_collection("yang19")
        return [NeuroGym(name, dt=self.dt, every_step=self.every_step) for name in names]
