"""Figures 2 and 3: the activity that punishment alone brings about."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

import torch_hebb as th
from experiments import Claim, Result, mean_and_error, new_figure
from experiments.bedaux.measure import Settings, new_run, run_seeds


class Distribution:
    """A layer's activity in several runs, beside Q(a)."""

    def __init__(self, activities: Sequence[Tensor], neurons: int, target: float) -> None:
        histograms = [th.functional.activity_histogram(a, neurons).numpy() for a in activities]
        self.levels = np.arange(neurons + 1) / neurons
        self.independent = th.theory.activity_distribution(neurons, target).numpy()
        self.shares, self.errors = np.transpose([*map(mean_and_error, np.transpose(histograms))])
        self.mean = mean_and_error(float(each.mean()) for each in activities)
        self.distance = mean_and_error(abs(h - self.independent).sum() / 2 for h in histograms)

    def draw(self, axes: Axes) -> None:
        width, bars = 0.8 * float(self.levels[1]), {"elinewidth": 0.6}
        axes.bar(self.levels, self.shares, width, yerr=self.errors, error_kw=bars, label="measured")
        axes.plot(self.levels, self.independent, "k--", lw=1, label="Q(a)")
        seen = self.levels[(self.shares + self.independent) > 1e-4]
        axes.set(xlim=(seen.min() - width, seen.max() + width), ylabel="share of steps")
        axes.legend()

    def data(self) -> dict[str, Any]:
        return {
            "shares": self.shares,
            "errors": self.errors,
            "Q": self.independent,
            "mean": self.mean,
            "total_variation": self.distance,
        }


def without_thresholds(
    *, network: Settings, pairs: int, active_outputs: int, runs: int, shown: int, seed: int
) -> Result:
    """Figure 2: search once for each target, and follow the activity of both layers."""
    outcomes, histories = [], []
    for each in run_seeds(seed, runs):
        task: dict[str, Any] = {"pairs": pairs, "active_outputs": active_outputs}
        run = new_run(each, network=network, single_round=True, max_steps=10**7, **task)
        histories.append(run.advance(run.max_steps).activity)
        outcomes.append(run.outcome)

    figure, axes = new_figure(2, 2)
    claims, data = [], {}
    layers = zip(histories[0], network["sizes"][1:], network["activity"], axes, strict=True)
    for name, neurons, target, (left, right) in layers:
        found = Distribution([history[name] for history in histories], neurons, target)
        excerpt = histories[0][name][len(histories[0][name]) // 2 :][:shown]
        left.plot(excerpt.numpy(), lw=0.6)
        left.axhline(target, color="k", ls="--", lw=1)
        left.set(xlabel="step", ylabel=f"{name} activity")
        found.draw(right)
        right.set(xlabel=f"{name} activity")
        data[name] = {**found.data(), "excerpt": excerpt}
        claims += [
            Claim(
                f"The {name} activity fluctuates around α = {target}",
                "mean {:.5f} ± {:.5f}".format(*found.mean),
                abs(found.mean[0] / target - 1) < 0.04,
            ),
            Claim(
                f"Its distribution resembles Q(a): {name} neurons fire as if independent",
                "total variation {:.4f} ± {:.4f}".format(*found.distance),
                found.distance[0] < 0.05,
            ),
        ]

    steps, error = mean_and_error(outcome.steps for outcome in outcomes)
    a_priori, unfinished = outcomes[0].a_priori or 0.0, sum(not each.finished for each in outcomes)
    claims.append(
        Claim(
            "Punishment searches about as fast as chance: 429,919 steps for 1,000 targets",
            f"{unfinished} of {runs} runs unfinished"
            if unfinished
            else f"{steps:,.0f} ± {error:,.0f} steps for {pairs:,}; a priori {a_priori:,.0f}",
            not unfinished and abs(steps / a_priori - 1) < 0.1,
        )
    )
    data["steps"] = {"runs": [outcome.steps for outcome in outcomes], "a_priori": a_priori}
    return Result(figure, data, claims)


def with_thresholds(
    *,
    network: Settings,
    pairs: int,
    active_outputs: int,
    dilutions: Sequence[float],
    wide_hidden: int,
    steps: int,
    runs: int,
    seed: int,
) -> Result:
    """Figure 3: the output's activity over the first ``steps`` steps, against its dilution."""
    inputs, hidden, outputs = network["sizes"]
    target = network["activity"][-1]

    def measure(dilution: float, width: int) -> Distribution:
        changed = {**network, "sizes": [inputs, width, outputs], "dilution": [0, dilution]}
        task: dict[str, Any] = {
            "network": changed,
            "pairs": pairs,
            "active_outputs": active_outputs,
        }
        histories = [new_run(each, **task).advance(steps) for each in run_seeds(seed, runs)]
        return Distribution([history.activity["output"] for history in histories], outputs, target)

    found = {dilution: measure(dilution, hidden) for dilution in dilutions}
    best = min(found, key=lambda dilution: found[dilution].distance)
    dense, diluted, wide = found[dilutions[0]], found[best], measure(best, wide_hidden)

    figure, (left, right) = new_figure(2)
    dense.draw(left)
    left.set(xlabel="output activity", title=f"dilution {dilutions[0]:g}")
    curves = {f"{dilution:g}": each for dilution, each in found.items()}
    curves[f"{best:g}, {wide_hidden:,} hidden"] = wide
    for label, each in curves.items():
        right.errorbar(each.levels, each.shares, each.errors, lw=1, capsize=2, label=label)
    right.plot(dense.levels, dense.independent, "k--", lw=1, label="Q(a)")
    right.set(xlabel="output activity")
    right.legend(title="dilution", fontsize="small")

    extremes = float(dense.shares[0] + dense.shares[-1])
    peak = float(diluted.levels[diluted.shares.argmax()])
    distances = "; ".join("{:g}: {:.3f} ± {:.3f}".format(d, *e.distance) for d, e in found.items())
    claims = [
        Claim(
            "Without dilution, almost always all output neurons fire or none does",
            f"in {extremes:.1%} of the steps",
            extremes > 0.9,
        ),
        Claim(
            "The mean activity is still close to α",
            "{:.3f} ± {:.3f}".format(*dense.mean),
            abs(dense.mean[0] / target - 1) < 0.1,
        ),
        Claim(
            "Dilution removes the correlation, and the likeness to Q(a) is best around 0.9",
            f"total variation at dilution {distances}",
            0.8 <= best <= 0.95 and diluted.distance[0] < dense.distance[0] / 2,
        ),
        Claim(
            "The distribution is then shifted somewhat toward zero",
            f"it peaks at {peak:.1f}, with mean {diluted.mean[0]:.3f}",
            peak < target - 1e-6,
        ),
        Claim(
            "More hidden neurons bring it closer to Q(a)",
            "total variation {:.3f} ± {:.3f} with {:,}".format(*wide.distance, wide_hidden),
            wide.distance[0] < diluted.distance[0],
        ),
    ]
    return Result(figure, {label: each.data() for label, each in curves.items()}, claims)
