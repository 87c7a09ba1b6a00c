"""Figures 3 and 4: the rate at which a network can go on learning while it recalls."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

import torch_hebb as th
from experiments import Claim, Result, new_figure
from experiments.derivation.setting import network

LEARNT_STEPS, RANDOM_STEPS, CURVES = 10, 20, 6


def one_step(
    neurons: int,
    activity: float,
    dilution: float,
    earlier: int,
    rates: Sequence[float],
    trials: int,
    seed: int,
) -> Result:
    """Figure 3: how well one step stores a new pattern, after ``earlier`` others. Rates are ηN."""
    torch.manual_seed(seed)
    shares = torch.empty(len(rates), trials)
    for trial in range(trials):
        drawn = th.functional.random_patterns(earlier + 1, neurons, activity=activity)
        for row, rate in enumerate(rates):
            memory = network(neurons, dilution, "local", rate)
            memory.store(drawn)
            shares[row, trial] = (memory.stability(drawn[-1]) > 0).float().mean()

    figure, axes = new_figure()
    axes.axvspan(3, 11, color="0.92", label="stored in one step, by the text")
    axes.errorbar(rates, shares.mean(1), shares.std(1), marker=".", capsize=2)
    axes.set(xlabel="learning rate ηN", ylabel="share of γ > 0 after one step")
    axes.legend(loc="lower center")

    means = dict(zip(rates, shares.mean(1).tolist(), strict=True))
    claims = [
        Claim(
            "For ηN from 3 to 11, all or almost all stabilities are positive after one step",
            ", ".join(f"{means[rate]:.3f} at {rate:g}" for rate in rates if rate > 1),
            all(share > 0.99 for rate, share in means.items() if 3 <= rate <= 11),
        )
    ]
    if 1 in means:
        claims.append(Claim("At ηN = 1, only 80% are", f"{means[1]:.3f}", 0.7 < means[1] < 0.9))
    return Result(figure, {"share_positive": means}, claims)


def retrieval(
    neurons: int,
    clusters: int,
    activity: float,
    dilution: float,
    noise: float,
    learning: int,
    rates: Sequence[float],
    networks: int,
    seed: int,
) -> Result:
    """Figure 4: double dynamics from noisy copies and from random patterns. Rates are ηN."""
    torch.manual_seed(seed)
    figure, axes = new_figure(2, len(rates), sharex="col", sharey="col", squeeze=False)
    figure.set_size_inches(8.4, 1.9 * len(rates) + 0.4)
    recognised, stillness, captured = {}, {}, {}
    for rate, (left, right) in zip(rates, axes, strict=True):
        runs = []
        for _ in range(networks):
            prototypes = th.functional.random_patterns(clusters, neurons, activity=activity)
            memory = network(neurons, dilution, "local", rate)
            memory.store(th.functional.noisy_clusters(prototypes, learning, noise)[0])
            runs.append(_present(memory, prototypes, noise, activity))
        learnt, random, nearest = (torch.cat(parts, -1) for parts in zip(*runs, strict=True))
        recognised[rate] = float((learnt[-1] == 1).float().mean())
        stillness[rate] = float(random[-1].mean())
        captured[rate] = float((nearest == 1).float().mean())

        left.plot(learnt[:, :CURVES], marker=".", linewidth=0.8)
        right.plot(random[:, : CURVES - 1], marker=".", linewidth=0.8)
        left.set(title=f"noisy copies, ηN = {rate:g}", ylabel="Q(x, ξ)")
        right.set(title=f"random patterns, ηN = {rate:g}", ylabel="Q(x, next x)")
    figure.supxlabel("time step")

    shares = list(recognised.values())
    claims = [
        Claim(
            "Recognition rises from never to always as the rate falls from ηN = 3 to 1",
            "share that ends on its prototype: " + _by_rate(recognised),
            shares == sorted(shares) and shares[0] < 0.1 and shares[-1] > 0.9,
        ),
        Claim(
            "A random pattern evolves to one that is stable or almost so",
            "overlap of the last two states: " + _by_rate(stillness),
            min(stillness.values()) > 0.95,
        ),
        Claim(
            "That pattern is in general not a learnt one",
            "share that ends on a prototype: " + _by_rate(captured),
            max(captured.values()) < 0.1,
        ),
    ]
    data = {"recognised": recognised, "stillness": stillness, "captured": captured}
    return Result(figure, data, claims)


def _present(
    memory: th.DilutedRecurrent, prototypes: Tensor, noise: float, activity: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return three overlaps under double dynamics.

    They are those of noisy copies with their prototypes, of random states with their successors,
    and of the last random states with the nearest prototype.
    """

    def paths(cues: Tensor, steps: int) -> Tensor:
        """Return the states over time, with each cue starting from the same trained weights."""
        each = [copy.deepcopy(memory).recall_and_learn(cue, steps=steps) for cue in cues]
        return torch.stack(each, dim=1)

    overlap = th.functional.overlap
    learnt = paths(th.functional.flip_bits(prototypes, noise), LEARNT_STEPS)
    strangers = th.functional.random_patterns(CURVES - 1, memory.in_features, activity=activity)
    random = paths(strangers, RANDOM_STEPS)
    nearest = overlap(random[-1].unsqueeze(1), prototypes).amax(1)
    return overlap(learnt, prototypes), overlap(random[:-1], random[1:]), nearest


def _by_rate(values: dict[float, float]) -> str:
    return ", ".join(f"{value:.2f} at {rate:g}" for rate, value in values.items())
