"""Basins of attraction in a sweep of small memories, against running every cue to its end.

A sweep has 4 dilutions, 4 loads and 20 seeds. Both sides get the same cues.
"""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

import torch_hebb as th
from experiments.benchmarks import Ratio, threads

DILUTIONS = 0.0, 0.3, 0.6, 0.8


def run(quick: bool) -> Iterator[Ratio]:
    seeds, rectified = 1 if quick else 20, th.rules.EnergySaving(rectify=True)
    with threads(1):
        yield _sweep("rectified rule", rectified, 30, 100, (0.05, 0.1, 0.2, 0.3), seeds)
        if not quick:
            hopfield = th.rules.ABCD.hopfield()
            yield _sweep("Hopfield's rule", hopfield, 1, 200, (0.02, 0.05, 0.08, 0.12), seeds)


def _sweep(
    name: str, rule: th.rules.Rule, cycles: int, neurons: int, loads: Sequence[float], seeds: int
) -> Ratio:
    sides: list[Callable[..., Tensor]] = [th.basin_radius, _every_cue]
    times, same = [0.0, 0.0], []
    for dilution, load, seed in itertools.product(DILUTIONS, loads, range(seeds)):
        torch.manual_seed(seed)
        memory = th.DilutedRecurrent(neurons, dilution=dilution, activation=th.Sign(), hebbian=rule)
        count = round(load * neurons)
        patterns = th.functional.random_patterns(count, neurons, coding=memory.coding)
        memory.store(patterns, cycles)
        memory.stability(patterns)  # compiles, if anything has to
        radii = []
        for side, measure in enumerate(sides):
            generator, start = torch.Generator().manual_seed(seed), time.process_time()
            radii.append(measure(memory, patterns, generator=generator))
            times[side] += time.process_time() - start
        same.append(radii[0] == radii[1])
    equal = torch.cat(same)
    note = f"{int(equal.sum())} of {len(equal)} radii are equal"
    return Ratio(
        f"{len(same)} memories of {neurons}, {name}", "every cue", times[0], times[1], note
    )


def _every_cue(memory: th.DilutedRecurrent, patterns: Tensor, generator: torch.Generator) -> Tensor:
    """The same bisection, in which ``recall`` takes all ten cues of each pattern and radius."""
    copies, neurons = patterns.expand(10, *patterns.shape), memory.in_features
    inside = torch.zeros(len(patterns), dtype=torch.int64)
    outside = inside + neurons // 2 + 1
    while (outside - inside > 1).any():
        flips = (inside + outside) // 2
        chosen = torch.rand(copies.shape, generator=generator).argsort(-1) < flips[:, None]
        holds = (memory.recall(torch.where(chosen, -copies, copies)) == copies).all(-1).sum(0) >= 9
        inside, outside = flips.where(holds, inside), outside.where(holds, flips)
    return inside * (memory.stability(patterns) > 0).all(-1) / neurons
