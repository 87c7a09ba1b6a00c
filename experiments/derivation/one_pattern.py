"""Figures 2.1 and 2.2: one pattern, learnt again and again, against the dilution."""

from collections.abc import Sequence

import torch
from matplotlib.axes import Axes
from torch import Tensor

import torch_hebb as th
from experiments import Claim, Result, new_figure
from experiments.derivation.setting import network


def performance(
    neurons: int, activity: float, dilutions: Sequence[float], patterns: int, seed: int
) -> Result:
    """Figure 2.1: the least stability, eq. 2.69."""
    torch.manual_seed(seed)
    local = _learn("local", 10, neurons, activity, dilutions, patterns)["least"]
    exact = _learn("non-local", 5, neurons, activity, dilutions, patterns)["least"]

    figure, axes = new_figure(3, sharey=True)
    for panel, steps in zip(axes[:2], (1, 5), strict=True):
        _curve(panel, dilutions, exact[steps - 1], f"non-local, step {steps}")
        _curve(panel, dilutions, local[steps - 1], f"local, step {steps}")
    for steps in (1, 5, 10):
        _curve(axes[2], dilutions, local[steps - 1], f"local, step {steps}")
    axes[0].set_ylabel("least stability γ")

    means, at_once = local.mean(2), exact[0].mean(1)
    table = "; ".join(
        f"d = {dilution:g}: " + " / ".join(f"{means[steps - 1, k]:.2f}" for steps in (1, 5, 10))
        for k, dilution in enumerate(dilutions)
        if dilution in (0, 0.5, 0.9)
    )
    claims = [
        Claim(
            "The non-local rule gives γ = 1 at once",
            f"the lowest mean is {at_once.min():.3f}; a neuron with no active input cannot learn",
            bool(at_once.min() > 0.95),
        ),
        Claim(
            "The local rule gives γ > 0, and nears 1 only when repeated",
            f"after 1 / 5 / 10 steps, {table}",
            bool((means > 0).all() and (means.diff(dim=0) > -1e-3).all()),
        ),
    ]
    return Result(figure, {"dilutions": dilutions, "local": means, "non-local": at_once}, claims)


def energy(
    neurons: int, activity: float, dilutions: Sequence[float], patterns: int, seed: int
) -> Result:
    """Figure 2.2: the energy of a step for each plastic synapse, eq. 2.71."""
    torch.manual_seed(seed)
    local = _learn("local", 5, neurons, activity, dilutions, patterns)["energy"]
    exact = _learn("non-local", 2, neurons, activity, dilutions, patterns)["energy"]

    figure, (left, right) = new_figure(2)
    for step in (1, 2):
        _curve(left, dilutions, exact[step - 1], f"non-local, step {step}")
    for step in (1, 2, 5):
        _curve(right, dilutions, local[step - 1], f"local, step {step}")
    left.set_ylabel("energy a synapse, Δe")
    for panel in (left, right):
        panel.ticklabel_format(axis="y", scilimits=(0, 0))

    local, exact = local.mean(2), exact.mean(2)
    span = f"from d = {dilutions[0]:g} to {dilutions[-1]:g}"
    claims = [
        Claim(
            "The non-local rule's first step costs more as synapses get fewer",
            f"{exact[0, 0]:.2e} to {exact[0, -1]:.2e}, {span}",
            bool((exact[0].diff() > 0).all()),
        ),
        Claim(
            "Its second step costs nothing",
            f"at most {exact[1].max():.0e}",
            bool((exact[1] < 1e-6 * exact[0]).all()),
        ),
        Claim(
            "The local rule's first step costs the same at every dilution",
            f"between {local[0].min():.3e} and {local[0].max():.3e}",
            bool(local[0].max() < 1.05 * local[0].min()),
        ),
        Claim(
            "Its later steps cost more with dilution",
            f"the second, {local[1, 0]:.1e} to {local[1, -1]:.1e}, {span}",
            bool((local[1].diff() > 0).all()),
        ),
    ]
    return Result(figure, {"dilutions": dilutions, "local": local, "non-local": exact}, claims)


def _learn(
    rule: str, steps: int, neurons: int, activity: float, dilutions: Sequence[float], patterns: int
) -> dict[str, Tensor]:
    """Return each step's energy and least stability, as ``(steps, dilutions, patterns)``."""
    least, spent = torch.empty(2, steps, len(dilutions), patterns)
    for column, dilution in enumerate(dilutions):
        drawn = th.functional.random_patterns(patterns, neurons, activity=activity, exact=True)
        for trial, pattern in enumerate(drawn):
            memory = network(neurons, dilution, rule, 1 / activity)
            for step in range(steps):
                before = memory.weight.clone()
                memory.store(pattern)
                least[step, column, trial] = memory.stability(pattern).min()
                spent[step, column, trial] = memory.synaptic_energy(before, per_synapse=True)
    return {"least": least, "energy": spent}


def _curve(axes: Axes, dilutions: Sequence[float], trials: Tensor, label: str) -> None:
    axes.errorbar(dilutions, trials.mean(1), trials.std(1), marker=".", capsize=2, label=label)
    axes.set_xlabel("dilution d")
    axes.legend()
