"""The network and the stability histograms that both papers of Heerema and van Leeuwen use."""

from collections.abc import Mapping

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_hebb as th
from experiments import new_figure

RULES = ("local", "non-local")

Stabilities = Mapping[str, Mapping[int, Tensor]]
"""The stabilities for each rule and each length of training."""


def network(neurons: int, dilution: float, rule: str, rate: float) -> th.DilutedRecurrent:
    """Return a memory with zero weights, θ = 0 and κ = 1. The local rule has η = ``rate`` / N."""
    hebbian = th.rules.EnergySaving(rate) if rule == "local" else th.rules.NonLocalEnergySaving()
    return th.DilutedRecurrent(neurons, dilution=dilution, hebbian=hebbian, active_inputs=neurons)


def share_positive(stabilities: Stabilities) -> dict[str, dict[int, float]]:
    return {
        rule: {time: float((values > 0).double().mean()) for time, values in by_time.items()}
        for rule, by_time in stabilities.items()
    }


def histograms(stabilities: Stabilities, unit: str) -> Figure:
    """Draw bins of 0.05, as the papers do. Values outside count in the first and last bins."""
    times = list(stabilities["local"])
    figure, axes = new_figure(len(times), len(RULES), sharex=True, sharey="col", squeeze=False)
    figure.set_size_inches(2.8 * len(times), 4.8)
    edges = torch.linspace(-1.025, 3.025, 82)
    for rule, row in zip(RULES, axes, strict=True):
        for time, panel in zip(times, row, strict=True):
            values = stabilities[rule][time].clamp(-1, 3)
            panel.stairs(torch.histogram(values, edges).hist / len(values), edges, fill=True)
            panel.axvline(0, color="gray", linewidth=0.8)
            panel.set_title(f"{rule}, {unit} {time}", fontsize=10)
    figure.supxlabel("stability γ")
    figure.supylabel("share of the coefficients")
    return figure
