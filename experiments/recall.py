"""How well the storage rules recall, on random patterns and on handwritten digits."""

from collections.abc import Sequence

import torch
from torch import Tensor

import torch_hebb as th
from experiments import Claim, Result, mean_and_error, new_figure
from torch_hebb.lightning import MNIST
from torch_hebb.plots import recall_figure

RULES = {
    "Hopfield": (th.rules.ABCD.hopfield(), 1),
    "Storkey": (th.rules.Storkey(), 1),
    "energy saving": (th.rules.EnergySaving(), 1000),
    "rectified": (th.rules.EnergySaving(rectify=True), 1000),
}
"""Each rule, with the number of cycles for which it is trained."""


def random(
    neurons: int, loads: Sequence[float], flipped: Sequence[float], runs: int, seed: int
) -> Result:
    """Measure the share of cues that are recalled exactly, against the load."""
    torch.manual_seed(seed)
    shares = torch.empty(len(RULES), len(flipped), len(loads), runs)
    for column, load in enumerate(loads):
        for run in range(runs):
            count = round(load * neurons)
            patterns = th.functional.random_patterns(count, neurons, coding=th.Coding.BIPOLAR)
            for row, name in enumerate(RULES):
                memory = _trained(name, patterns)
                for level, fraction in enumerate(flipped):
                    cues = th.functional.flip_bits(patterns, fraction, exact=True)
                    shares[row, level, column, run] = _exact(memory.recall(cues), patterns)

    figure, axes = new_figure(len(flipped), sharey=True, squeeze=False)
    for level, panel in enumerate(axes[0]):
        for name, curve in zip(RULES, shares[:, level].mean(2), strict=True):
            panel.plot(loads, curve, marker=".", label=name)
        panel.set(xlabel="load p/N", title=f"{flipped[level]:.0%} of the bits flipped")
    axes[0, 0].set_ylabel("share recalled exactly")
    axes[0, -1].legend()

    claims = []
    for load, fraction, least in ((1.5, 0, 1), (0.6, 0.05, 0.9)):
        each = shares[-1, flipped.index(fraction), loads.index(load)]
        mean, error = mean_and_error(each)
        claims.append(
            Claim(
                f"Rectified, load {load}, {fraction:.0%} flipped: at least {least:.0%} recalled",
                f"{mean:.3f} ± {error:.3f}, and at least {each.min():.3f}",
                mean >= least,
            )
        )
    means = dict(zip(RULES, shares.mean(3), strict=True))
    return Result(figure, {"loads": loads, "flipped": flipped, "recalled": means}, claims)


def digits(count: int, flipped: float, runs: int, seed: int) -> Result:
    """Store ``count`` random MNIST digits at a time, binarised at half intensity."""
    torch.manual_seed(seed)
    images = _mnist()
    shares: dict[str, list[float]] = {name: [] for name in RULES}
    for _ in range(runs):
        patterns = 2.0 * (images[torch.randperm(len(images))[:count]].flatten(1) > 0.5) - 1
        cues = th.functional.flip_bits(patterns, flipped, exact=True)
        for name in RULES:
            results = _trained(name, patterns).recall(cues)
            shares[name].append(_exact(results, patterns))
    claims = [
        Claim(
            f"Share recalled exactly: {name}",
            "{:.3f} ± {:.3f}".format(*mean_and_error(each)) + f", and at least {min(each):.3f}",
        )
        for name, each in shares.items()
    ]
    return Result(recall_figure(cues, results, patterns), {"recalled": shares}, claims)


def _mnist() -> Tensor:
    data = MNIST()
    data.setup()
    return data.splits["train"][0]


def _trained(name: str, patterns: Tensor) -> th.DilutedRecurrent:
    rule, cycles = RULES[name]
    memory = th.DilutedRecurrent(patterns.shape[1], activation=th.Sign(), hebbian=rule)
    memory.store(patterns, cycles)
    return memory


def _exact(results: Tensor, patterns: Tensor) -> float:
    return float((results == patterns).all(1).float().mean())
