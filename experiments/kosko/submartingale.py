"""Are edges submartingales? The claim after eq. 10, and the split of eqs. 11 to 13."""

from collections.abc import Sequence

import torch

import torch_hebb as th
from experiments import Claim, Result, mean_and_error, new_figure
from experiments.kosko.pairs import run_pairs
from torch_hebb import theory


def submartingale(
    runs: int, steps: int, dt: float, volatility: float, levels: Sequence[float], seed: int
) -> Result:
    """The observations are independent random walks, as eq. 10 asks, that start from each level."""
    generator = torch.Generator().manual_seed(seed)
    figure, panels = new_figure(columns=len(levels), squeeze=False, sharey=True)
    data, claims = {}, []
    for axes, level in zip(panels[0], levels, strict=True):
        shocks = torch.randn(runs, steps, 2, generator=generator, dtype=torch.float64)
        observation = level + volatility * dt**0.5 * shocks.cumsum(1)
        states, edges = run_pairs(th.rules.DifferentialHebbian(1 / dt), observation, dt)
        # The next change of the edge depends on the past only through the nodes' present drift.
        drift = edges[..., None] * states.flip(-1) - states + observation
        novelty = theory.split_novelty(edges, drift.prod(-1, keepdim=True)).novelty
        falling = float((novelty.diff(dim=1)[:, 1:] < 0).double().mean())
        mean, error = mean_and_error(edges[:, -1])

        times = dt * torch.arange(steps)
        axes.plot(times, novelty[:25].T, color="0.7", linewidth=0.7)
        axes.plot([], color="0.7", label="novelty N of single runs")
        axes.plot(times, edges.mean(0), label="mean edge")
        axes.set(xlabel="time", title=f"observations from {level:g}")
        data[str(level)] = {"mean_edge": edges.mean(0), "share_falling": falling}
        claims += [
            Claim(
                f"From level {level:g}: edges grow on average.",
                f"last edge {mean:.5f} ± {error:.5f}",
                mean > 3 * error,
            ),
            Claim(
                f"From level {level:g}: given the past, an edge is never expected to fall.",
                f"it is in {falling:.0%} of the steps",
                falling < 0.01,
            ),
        ]
    panels[0][0].legend()
    return Result(figure, data, claims)
