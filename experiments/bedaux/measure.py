"""What the figures share: one seeded run, and the performance over many runs."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from matplotlib.axes import Axes

import torch_hebb as th
from experiments import mean_and_error

Settings = Mapping[str, Any]
"""Arguments of ``LayeredNetwork``."""


def new_run(
    seed: int, *, network: Settings, pairs: int, active_outputs: int, **protocol: Any
) -> th.TrialAndError:
    """Return the protocol for a new network and random input-output pairs."""
    inputs, targets = th.functional.random_pairs(
        pairs,
        network["sizes"][0],
        network["sizes"][-1],
        active_inputs=network["active_inputs"],
        active_outputs=active_outputs,
        generator=torch.Generator().manual_seed(seed),
    )
    layers = th.LayeredNetwork(**network, seed=seed)
    return th.TrialAndError(layers, inputs, targets, verify=False, **protocol)


def run_seeds(seed: int, runs: int) -> range:
    """Return the seeds of an experiment's runs, which no other ``seed`` shares."""
    return range(seed * 2**20, seed * 2**20 + runs)


@dataclass(frozen=True)
class Performance:
    """The performance R = M_a / M of eq. 7, where M is the mean number of steps over the runs.

    Attributes:
        value: The performance R, or None unless every run finished.
        error: Its standard error.
        at_most: The value that R would have if the unfinished runs had ended at their step limit.
        finished: The number of runs that finished.
        runs: The number of runs.
    """

    value: float | None
    error: float | None
    at_most: float
    finished: int
    runs: int

    @property
    def at_least(self) -> float:
        """A lower bound on R, which is 0 if any run is unfinished."""
        return self.value or 0.0

    def __str__(self) -> str:
        if self.value is None:
            return f"< {self.at_most:.2g} ({self.runs - self.finished} of {self.runs} unfinished)"
        digits = 2 if (self.error or 0) >= 0.01 else 3
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


def performance(*, runs: int, seed: int, cap: float, **task: Any) -> Performance:
    """Measure R on the task of :func:`new_run`, with each run capped at ``cap`` times M_a."""
    seeds = run_seeds(seed, runs)
    a_priori = new_run(seeds[0], **task).outcome.a_priori or math.nan
    build = functools.partial(new_run, max_steps=round(cap * a_priori), **task)
    outcomes = th.independent_runs(build, seeds)
    steps, error = mean_and_error(outcome.steps for outcome in outcomes)
    finished, ratio = sum(outcome.finished for outcome in outcomes), a_priori / steps
    if finished < runs:
        return Performance(None, None, ratio, finished, runs)
    return Performance(ratio, ratio * error / steps, ratio, finished, runs)


def against_pairs(pairs: Sequence[int], **task: Any) -> dict[int, Performance]:
    """Measure R for ever more pairs, up to the first number at which most runs do not finish."""
    curve = {}
    for count in pairs:
        curve[count] = point = performance(pairs=count, **task)
        if 2 * point.finished < point.runs:
            break
    return curve


def draw(axes: Axes, curve: Mapping[Any, Performance], label: str | None = None) -> None:
    """Draw a curve with error bars. A hollow triangle is an upper bound, from unfinished runs."""
    (line,) = axes.plot(list(curve), [point.at_most for point in curve.values()], lw=1, label=label)
    color = line.get_color()
    for x, point in curve.items():
        if point.value is None:
            axes.plot(x, point.at_most, "v", color=color, markerfacecolor="white")
        else:
            axes.errorbar(x, point.value, point.error, fmt="o", ms=3, capsize=2, color=color)


def listed(curve: Mapping[Any, Performance]) -> str:
    """Return the points of a curve as text."""
    return "; ".join(f"{x:g}: {point}" for x, point in curve.items())
