"""Figure 2.3: the stabilities of many patterns, cycle by cycle."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

import torch_hebb as th
from experiments import Claim, Result
from experiments.derivation.setting import RULES, histograms, network, share_positive


def stabilities(
    neurons: int,
    patterns: int,
    activity: float,
    dilution: float,
    cycles: Sequence[int],
    sets: int,
    seed: int,
) -> Result:
    torch.manual_seed(seed)
    seen: dict[str, dict[int, list[Tensor]]] = {rule: {n: [] for n in cycles} for rule in RULES}
    for _ in range(sets):
        drawn = th.functional.random_patterns(patterns, neurons, activity=activity)
        for rule in RULES:
            memory = network(neurons, dilution, rule, 1 / activity)
            for done, total in pairwise([0, *cycles]):
                memory.store(drawn, total - done)
                seen[rule][total].append(memory.stability(drawn).flatten())
    joined = {rule: {n: torch.cat(seen[rule][n]) for n in cycles} for rule in RULES}

    shares = share_positive(joined)
    claims = [
        Claim(
            f"Under the {rule} rule, negative stabilities are negligible after five cycles",
            f"share of γ ≤ 0 after {' / '.join(map(str, cycles))} cycles: "
            + " / ".join(f"{1 - share:.2g}" for share in shares[rule].values()),
            all(share > 0.98 for n, share in shares[rule].items() if n >= 5),
        )
        for rule in RULES
    ]
    return Result(histograms(joined, "cycle"), {"share_positive": shares}, claims)
