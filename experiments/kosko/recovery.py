"""How well the maps recover a known graph, beside least squares."""

import csv
import itertools
import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor

import torch_hebb as th
from experiments import Claim, Result, new_figure
from torch_hebb.data import autoregression, lorenz96, read_series

MAPS: dict[str, dict[str, Any]] = {
    "default": {},
    "levels": {"signal": "levels"},
    "changes": {"signal": "changes"},
    "error-correcting rule": {"rule": th.rules.ErrorCorrecting()},
    "eq. 8": {"rule": th.rules.DifferentialHebbian(lag=1)},
    "eq. 2": {"rule": th.rules.PlainHebbian()},
}
BASELINES = ("least squares, raw", "least squares, standardized")


def simulated(
    sizes: Sequence[int], persistences: Sequence[float], runs: int, steps: int, seed: int
) -> Result:
    """Autoregressions and Lorenz-96. The bar is the better of the two least squares in each run."""
    seeds = itertools.count(seed)
    systems = {
        "autoregression": [
            autoregression(size, steps, density=density, persistence=own, seed=next(seeds))
            for size, own, density in itertools.product(sizes, persistences, (0.1, 0.3))
            for _ in range(runs)
        ],
        "Lorenz-96": [
            lorenz96(size, steps, seed=next(seeds)) for size in sizes for _ in range(runs)
        ],
    }
    figure, panels = new_figure(columns=2, sharey=True)
    data, claims = {}, []
    for axes, (name, cases), judged in zip(panels, systems.items(), MAPS, strict=False):
        scores = [_scores(*case) for case in cases]
        means = {method: statistics.fmean(s[method] for s in scores) for method in scores[0]}
        worst = min(s[judged] - max(s[baseline] for baseline in BASELINES) for s in scores)
        _draw(axes, means, name)
        data[name] = {"mean": means, "worst_gap": worst}
        claims.append(
            Claim(
                f"{name}: the map '{judged}' comes within 0.03 of least squares.",
                f"worst of {len(cases)} runs {worst:+.3f}; means: {_listed(means)}",
                worst > -0.03,
            )
        )
    return Result(figure, data, claims)


def river(folder: str, seed: int) -> Result:
    """Gauges along a river. ``folder`` holds discharge.csv, and edges.csv with upstream first."""
    if not Path(folder, "discharge.csv").is_file():
        raise FileNotFoundError(f"no discharge.csv in {folder!r}; pass --set folder=DIR")
    table = read_series(Path(folder, "discharge.csv"))
    series, size = torch.from_numpy(table.values), len(table.names)
    graph = torch.zeros(size, size, dtype=torch.bool)
    with Path(folder, "edges.csv").open(encoding="utf-8") as file:
        for upstream, downstream in list(csv.reader(file))[1:]:
            graph[table.names.index(downstream), table.names.index(upstream)] = True

    scores = _scores(series, graph)
    start = time.perf_counter()
    th.CausalMap(size).observe(series)
    seconds = time.perf_counter() - start
    figure, axes = new_figure()
    _draw(axes, scores, f"{len(series):,} days at {size} gauges")
    claims = [
        Claim("Eq. 8 reaches 0.85.", f"{scores['eq. 8']:.3f}", scores["eq. 8"] >= 0.85),
        Claim("The default reaches 0.95.", _listed(scores), scores["default"] >= 0.95),
        Claim("It takes under a second.", f"{seconds:.3f} s", seconds < 1),
    ]
    return Result(figure, {"auroc": scores, "seconds": seconds}, claims)


def _scores(series: Tensor, graph: Tensor) -> dict[str, float]:
    """The AUROC of each method's absolute weights, off the diagonal."""
    weights = {}
    for name, options in MAPS.items():
        causal = th.CausalMap(len(graph), **options)
        causal.observe(series)
        weights[name] = causal.weight.numpy()
    for name, values in zip(BASELINES, (series, series / series.std(0)), strict=True):
        past = np.column_stack([values[:-1].numpy(), np.ones(len(values) - 1)])
        weights[name] = np.linalg.lstsq(past, values[1:].numpy())[0][:-1].T
    between = ~np.eye(len(graph), dtype=bool)
    truth = graph.numpy()[between]
    return {name: roc_auc_score(truth, np.abs(w[between])) for name, w in weights.items()}


def _draw(axes: Any, scores: dict[str, float], title: str) -> None:
    colors = ["0.6" if name in BASELINES else "C0" for name in scores]
    bars = axes.barh(list(scores), list(scores.values()), color=colors)
    axes.bar_label(bars, fmt="%.3f", padding=2)
    axes.set(xlim=(0.5, 1.1), ylim=(len(scores) - 0.4, -0.6), xlabel="AUROC", title=title)


def _listed(scores: dict[str, float]) -> str:
    return "; ".join(f"{name} {score:.3f}" for name, score in scores.items())
