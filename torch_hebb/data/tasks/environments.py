"""NeuroGym's environments: building one by its id, and drawing repeatable trials from it."""

import re
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from torch_hebb.data.messages import hint
from torch_hebb.data.tasks.base import DRAWING
from torch_hebb.data.tasks.seeding import copied, find_state, global_generators_seeded, seed

_PASSIVE = "OrderEnforcing|PassiveEnvChecker|TimeLimit|RecordEpisodeStatistics|Monitor|ReactionTime"
"""Wrappers that change no observation and no label."""

_PROBES = 16
_MOST_SKIPPED = 100


def import_neurogym(module: str = "neurogym") -> Any:
    """Import NeuroGym, which registers its tasks, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this task needs NeuroGym ({error}). It pins old releases of other packages, so "
            "install it with `pip install --no-deps neurogym` and then "
            "`pip install loguru pydantic-settings tomlkit natsort`"
        ) from error


def make(name: str, options: Mapping[str, Any]) -> Any:
    """Build a registered task. The id may come from a stored config, so it imports no module."""
    from gymnasium.envs.registration import load_env_creator, registry

    if name not in registry:
        import_neurogym()
    if (spec := registry.get(name) or registry.get(f"{name}-v0")) is None:
        raise ValueError(f"NeuroGym has no task {name!r}{hint(name, registry)}")
    entry: Any = spec.entry_point
    creator = load_env_creator(entry) if isinstance(entry, str) else entry
    if not (str(entry).startswith("neurogym.") or callable(entry) or hasattr(creator, "new_trial")):
        raise ValueError(f"{name} has no trials; th.Agent learns environments of other kinds")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(render_modes|precision lowered)")
        try:
            return creator(**{**spec.kwargs, **options})
        except (TypeError, AttributeError) as error:
            raise ValueError(f"NeuroGym cannot build {name} with {options}: {error}") from error


class Drawn(NamedTuple):
    """What an environment shows and expects at each step of a trial, and its conditions."""

    inputs: np.ndarray
    labels: np.ndarray
    conditions: Any


class Sampler:
    """Draws trials that depend only on the generator, and on earlier draws from the same one.

    Each new generator finds the environment as it was at the start. If its trials depend on those
    before, as in blocks, a random number of them are skipped first.
    """

    def __init__(self, env: Any, name: str, strict: bool) -> None:
        layers = [env]
        while (inner := getattr(layers[-1], "__dict__", {}).get("env")) is not None:
            layers.append(inner)
        tops = [layer for layer in layers if _makes_trials(layer)]
        if not tops or not hasattr(layers[-1], "dt"):
            raise TypeError(f"env must be the id of a task, or have new_trial and dt, got {env!r}")
        self.name, self.top, self.core = name, tops[0], layers[-1]
        if strict:
            self._refuse_losses(layers[:-1])
        parts, self._generators = find_state(self.top)
        self._states = [(part, copied(vars(part))) for part in parts]
        self._blocks = [part for part in parts if hasattr(type(part), "new_block")]
        self._switches = [part for part in parts if "next_i_env" in vars(part)]
        self._rng: np.random.Generator | None = None
        self._has_memory = any("block" in name for part in parts for name in vars(part))
        self._has_memory = self._has_memory or not self._is_memoryless()
        if self._has_memory and not _same(self.probe(_PROBES), self.probe(_PROBES)):
            raise ValueError(
                f"the trials of {name} cannot be repeated from a seed; let it draw from self.rng, "
                "and not from a generator that it makes anew"
            )

    def _refuse_losses(self, wrappers: list[Any]) -> None:
        """Refuse an environment of which a part would be missing from the trials."""
        if stepping := [type(each).__name__ for each in wrappers if _changes_steps(each)]:
            raise ValueError(
                f"{self.name} is wrapped in {', '.join(stepping)}, which acts only while an agent "
                "steps through it; leave it out, or set strict=False to draw the trials without it"
            )
        for period, length in getattr(self.core, "timing", {}).items():
            if isinstance(length, int | float) and 0 < length < self.core.dt:
                raise ValueError(
                    f"the period {period!r} of {self.name} lasts {length / 1000:g} s, and vanishes "
                    f"at a step of dt = {self.core.dt / 1000:g} s; lower dt, given in seconds, or "
                    "set strict=False to do without it"
                )

    def draw(self, rng: np.random.Generator) -> Drawn:
        """Draw the next trial of the series that belongs to ``rng``."""
        with DRAWING, global_generators_seeded(rng) if self._has_memory else nullcontext():
            if rng is not self._rng:
                self._start(rng)
            return self._next()

    def probe(self, count: int) -> list[Drawn]:
        """Return some trials, which are always the same."""
        rng = np.random.default_rng(0)
        return [self.draw(rng) for _ in range(count)]

    def reset(self) -> None:
        """Leave the environment as it was found."""
        with DRAWING:
            for part, state in self._states:
                vars(part).update(copied(state))
            self._rng = None

    def _start(self, rng: np.random.Generator) -> None:
        self.reset()
        self._seed(rng)
        for part in self._blocks:  # its first block was drawn before anything could be seeded
            part.new_block()
        for _ in range(rng.integers(_MOST_SKIPPED) if self._has_memory else 0):
            self.top.new_trial()

    def _seed(self, rng: np.random.Generator) -> None:
        self._rng = rng
        seed(self._generators, rng)
        for part in self._switches:  # a schedule of environments would always begin with the first
            part.next_i_env = part.schedule.i = int(rng.random() * len(part.envs))

    def _next(self) -> Drawn:
        conditions = self.top.new_trial()
        core = getattr(self.top, "unwrapped", self.top)
        if getattr(core, "ob", None) is None or getattr(core, "gt", None) is None:
            raise ValueError(f"{self.name} gives no right answer; th.Agent learns from its rewards")
        return Drawn(np.array(core.ob, dtype=np.float32), np.array(core.gt), conditions)

    def _is_memoryless(self) -> bool:
        """Return whether the same seed gives the same trials after others, with no restoring."""
        with DRAWING, global_generators_seeded(np.random.default_rng(0)):
            first = self.probe(_PROBES + 1)
            self._seed(np.random.default_rng(0))
            return _same(first, [self._next() for _ in first])


def _same(first: list[Drawn], second: list[Drawn]) -> bool:
    own, other = ([x.tobytes() for trial in run for x in trial[:2]] for run in (first, second))
    return own == other


def _makes_trials(layer: Any) -> bool:
    method = getattr(type(layer), "new_trial", None)
    return method is not None and method.__qualname__ != "TrialWrapper.new_trial"


def _changes_steps(wrapper: Any) -> bool:
    step = getattr(getattr(type(wrapper), "step", None), "__qualname__", "Wrapper.step")
    return step != "Wrapper.step" and not re.fullmatch(_PASSIVE, type(wrapper).__name__)
