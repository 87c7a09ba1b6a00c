"""Figures 1 and 2: learning from a stream of noisy copies."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

import torch_hebb as th
from experiments import Claim, Result, new_figure
from experiments.derivation.setting import RULES, histograms, network, share_positive


def stabilities(
    neurons: int,
    clusters: int,
    activity: float,
    dilution: float,
    noise: float,
    steps: Sequence[int],
    sets: int,
    seed: int,
) -> Result:
    """Figure 1: the stabilities of the copy last learnt from each cluster.

    A cluster that has not come up yet is represented by its prototype.
    """
    torch.manual_seed(seed)
    seen: dict[str, dict[int, list[Tensor]]] = {rule: {n: [] for n in steps} for rule in RULES}
    for _ in range(sets):
        prototypes = th.functional.random_patterns(clusters, neurons, activity=activity)
        copies, labels = th.functional.noisy_clusters(prototypes, steps[-1], noise)
        for rule in RULES:
            memory = network(neurons, dilution, rule, 1 / activity)
            for done, total in pairwise([0, *steps]):
                memory.store(copies[done:total])
                latest = dict(enumerate(prototypes))
                latest.update(zip(labels[:total].tolist(), copies[:total], strict=True))
                seen[rule][total].append(
                    memory.stability(torch.stack([*latest.values()])).flatten()
                )
    joined = {rule: {n: torch.cat(seen[rule][n]) for n in steps} for rule in RULES}

    shares = share_positive(joined)
    claims = [
        Claim(
            f"Under the {rule} rule, almost all stabilities are positive after 300 steps",
            f"share of γ > 0 after {' / '.join(map(str, steps))} steps: "
            + " / ".join(f"{share:.3f}" for share in shares[rule].values()),
            all(share > 0.99 for n, share in shares[rule].items() if n >= 300),
        )
        for rule in RULES
    ]
    return Result(histograms(joined, "step"), {"share_positive": shares}, claims)


def fluctuations(
    neurons: int,
    clusters: int,
    activity: float,
    dilution: float,
    noises: Sequence[float],
    shown: int,
    averaged: int,
    seed: int,
) -> Result:
    """Figure 2: one weight for ``shown`` steps, and the time average of all against the theory."""
    torch.manual_seed(seed)
    figure, axes = new_figure(len(noises), squeeze=False)
    errors, claims = {}, []
    for noise, panel in zip(noises, axes[0], strict=True):
        prototypes = th.functional.random_patterns(clusters, neurons, activity=activity)
        memory = network(neurons, dilution, "local", 1 / activity)
        synapse = tuple(memory.mask.nonzero()[0].tolist())
        copies, _ = th.functional.noisy_clusters(prototypes, max(shown, averaged), noise)
        trace, mean = _follow(memory, copies, synapse)
        printed, exact = (
            th.theory.stationary_weights(prototypes, noise, plastic=memory.plastic, exact=choice)
            for choice in (False, True)
        )

        panel.plot(trace[:shown], linewidth=0.4, color="gray")
        panel.axhline(printed[synapse], color="C3", linestyle="--", label="eqs. 39 and 40")
        panel.axhline(exact[synapse], color="C0", label="exact limit")
        panel.set(xlabel="learning step", ylabel="one weight", title=f"b = {noise:g}")
        panel.legend()

        misses = [float((mean - limit).norm() / limit.norm()) for limit in (printed, exact)]
        errors[noise] = dict(zip(("printed", "exact"), misses, strict=True))
        claims.append(
            Claim(
                f"At b = {noise:g}, the weights fluctuate around eqs. 39 and 40",
                f"the mean of {len(copies):,} steps has a relative error of {misses[0]:.2f}, "
                f"and of {misses[1]:.2f} against the exact limit",
                misses[0] < 0.2,
            )
        )
    return Result(figure, {"relative_error": errors}, claims)


def _follow(
    memory: th.DilutedRecurrent, copies: Tensor, synapse: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Return one weight at every step, and the time average of every weight."""
    trace, total = torch.empty(len(copies)), torch.zeros(memory.shape, dtype=torch.float64)
    for step, copy in enumerate(copies):
        memory.impose(copy, copy)
        memory.hebbian_update()
        trace[step] = memory.weight[synapse]
        total += memory.weight
    return trace, total / len(copies)
