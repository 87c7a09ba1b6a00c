"""The paper's outlook: graded reward, a baseline and eligibility traces, each where it matters."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes

import torch_hebb as th
from experiments import Claim, Result, mean_and_error, new_figure
from experiments.bedaux.measure import new_run, run_seeds

Point = dict[str, float]


def options(
    *,
    wide: Mapping[str, Any],
    ratios: Sequence[float],
    noises: Sequence[float],
    late: Mapping[str, Any],
    delays: Sequence[int],
    decay: float,
    runs: int,
    late_runs: int,
    seed: int,
) -> Result:
    """Measure how many steps each variant of the reward needs.

    ``wide`` is a task with too many outputs to guess. Every variant gets the same range of η/ρ on
    it, since each has its own best ratio. ``late`` is an easy task whose reward is delayed.
    """
    figure, axes = new_figure(3)
    relative = {"graded": True, "baseline_rate": 1.0}
    rules: dict[str, dict[str, Any]] = {
        "right or wrong": {},
        "graded": {"graded": True},
        "graded, baseline": relative,
    }
    curves: dict[str, dict[str, dict[float, Point]]] = {}
    for noise, panel in zip(noises, axes[:2], strict=True):
        title = f"noise {noise:g}"
        curves[title] = {name: {} for name in rules}
        for ratio in ratios:
            rate = ratio * wide["network"]["punishment_rate"]
            task = {**wide, "network": {**wide["network"], "noise": noise, "reward_rate": rate}}
            for name, rule in rules.items():
                curves[title][name][ratio] = _steps(runs, seed, **task, **rule)
        _draw(panel, curves[title], wide["max_steps"])
        panel.set(title=title, xlabel="reward over punishment, η/ρ", xscale="log")

    traced = {"trace_decay": decay}
    rules = {"right or wrong": {}, "traces": traced, "traces, graded, baseline": traced | relative}
    curves["late"] = {
        name: {delay: _steps(late_runs, seed, **late, **rule, delay=delay) for delay in delays}
        for name, rule in rules.items()
    }
    _draw(axes[2], curves["late"], late["max_steps"])
    axes[2].set(title="a late reward", xlabel="distractors before the reward", xticks=delays)

    quiet, noisy, _ = ({n: _best(c) for n, c in panel.items()} for panel in curves.values())
    latest = {name: curve[max(delays)] for name, curve in curves["late"].items()}
    claims = [
        _beats("A graded reward helps where guessing is slow", quiet, "graded"),
        _beats("So does a relative one, given noise to explore with", noisy, "graded, baseline"),
        _beats(f"Traces carry a reward across {max(delays)} distractors", latest, "traces"),
        _beats("The three compose", latest, "traces, graded, baseline"),
    ]
    return Result(figure, curves, claims)


def _steps(runs: int, seed: int, **task: Any) -> Point:
    """Return the mean number of steps, which is only a lower bound if some runs are unfinished."""
    outcomes = th.independent_runs(functools.partial(new_run, **task), run_seeds(seed, runs))
    steps, error = mean_and_error(outcome.steps for outcome in outcomes)
    unfinished = sum(not outcome.finished for outcome in outcomes)
    return {"steps": steps, "error": error, "unfinished": unfinished, "runs": runs}


def _best(curve: Mapping[float, Point]) -> Point:
    return min(curve.values(), key=lambda point: point["steps"])


def _beats(text: str, points: Mapping[str, Point], winner: str) -> Claim:
    def words(point: Point) -> str:
        if point["unfinished"]:
            return "> {steps:,.0f} steps ({unfinished} of {runs} unfinished)".format(**point)
        return "{steps:,.0f} ± {error:,.0f} steps".format(**point)

    measured = "; ".join(f"{name}: {words(point)}" for name, point in points.items())
    ours, plain = points[winner], points["right or wrong"]
    return Claim(text, measured, not ours["unfinished"] and ours["steps"] < plain["steps"] / 2)


def _draw(axes: Axes, curves: Mapping[str, Mapping[float, Point]], cap: int) -> None:
    """Draw the curves. A hollow triangle is a lower bound, from unfinished runs."""
    for name, curve in curves.items():
        (line,) = axes.plot(list(curve), [each["steps"] for each in curve.values()], label=name)
        for x, point in curve.items():
            style: dict[str, Any] = {"color": line.get_color()}
            if point["unfinished"]:
                axes.plot(x, point["steps"], "^", markerfacecolor="white", **style)
            else:
                axes.errorbar(x, point["steps"], point["error"], fmt="o", ms=3, capsize=2, **style)
    axes.axhline(cap, color="gray", ls=":", lw=1, label="cap")
    axes.set(ylabel="steps to learn", yscale="log")
    axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
