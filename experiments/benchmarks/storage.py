"""Sequential storage: the compiled loops against PyTorch, their bound, and one thread.

The dense loop's bound is the traffic of its passes. Each visit to an input reads and writes one
weight a neuron, and the bound is the time that an in-place NumPy addition takes to read and write
as many bytes in a block of the same size. The sparse loop's bound is one read and one write of
each active synapse a step, at the rate of a compiled loop that does nothing else.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numba
import numpy as np
import torch
from torch import Tensor

import torch_hebb as th
from experiments.benchmarks import Ratio, race, thread_counts, threads

ACTIVITY, DILUTION = 0.2, 0.6
BLOCK, RUN = 16, 5
"""The neurons that the dense loop takes at a time, and the patterns of a pass at N = 2,048."""


def run(quick: bool) -> Iterator[Ratio | str]:
    torch.manual_seed(0)
    seconds = 0 if quick else 2
    for neurons in (320,) if quick else (512, 2048):
        memory = th.DilutedRecurrent(neurons, dilution=DILUTION)
        patterns = th.functional.random_patterns(neurons // 4, neurons, activity=ACTIVITY)
        work = f"store {len(patterns)} patterns, N = {neurons}"
        ours, loop = partial(_store, memory, patterns, 1), _pytorch_loop(memory, patterns)
        gap = f"weights differ by {(ours() - loop()).abs().max():.0e}"
        for count in (1,) if quick else thread_counts():
            with threads(count):
                yield Ratio(work, "dense PyTorch loop", *race(ours, loop, seconds=seconds), gap)

    ours = partial(_store, memory, patterns, 4)
    work = f"{work}, 4 cycles"
    visits = 4 * memory.weight.numel() * len(patterns) / RUN * (1 - (1 - ACTIVITY) ** RUN)
    yield Ratio(work, "its bound", *_against_bound(ours, visits, _traffic(neurons), seconds))
    yield from _two_threads(work, ours, seconds)

    neurons, in_degree, count, cycles = (500, 100, 20, 10) if quick else (10_000, 1000, 100, 10)
    mask = th.functional.fixed_in_degree_mask(neurons, in_degree)
    memory = th.DilutedRecurrent(neurons, mask=mask, sparse=True)
    patterns = th.functional.random_patterns(count, neurons, activity=0.1)
    ours = partial(_store, memory, patterns, cycles)
    work = f"sparse, {neurons:,} x {in_degree:,}, {count} patterns x {cycles}"
    visits = cycles * memory.weight.numel() * count * 0.1
    yield Ratio(work, "its bound", *_against_bound(ours, visits, _gathering(in_degree), seconds))
    yield from _two_threads(work, ours, seconds)


def _store(memory: th.DilutedRecurrent, patterns: Tensor, cycles: int) -> Tensor:
    memory.weight.numpy().fill(0)  # torch would leave its threads spinning against the kernel's
    memory.store(patterns, cycles)
    return memory.weight


def _pytorch_loop(memory: th.DilutedRecurrent, patterns: Tensor) -> Callable[[], Tensor]:
    """The same rule with no check and no allocation of a matrix: the fastest form that we found."""
    weight, mask, spins = torch.empty(memory.shape), memory.mask.float(), 2 * patterns - 1
    rate = th.rules.EnergySaving().rate / float(memory.active_inputs[0])

    def loop() -> Tensor:
        weight.zero_()
        for pattern, spin in zip(patterns, spins, strict=True):
            error = torch.addmv(spin, weight, pattern, alpha=-1)
            weight.addr_(error, pattern, alpha=rate).mul_(mask)
        return weight

    return loop


Probe = tuple[Callable[[], object], int]
"""A call, and the number of weights that it reads and writes."""


def _traffic(neurons: int) -> Probe:
    block = np.zeros(BLOCK * neurons, np.float32)
    return lambda: np.add(block, 1, out=block), block.size


def _gathering(in_degree: int) -> Probe:
    row, places = np.zeros(in_degree), np.random.default_rng(0).integers(in_degree, size=2**14)
    return partial(_increment, row, places.astype(np.uint32)), places.size


@numba.njit
def _increment(row: np.ndarray, places: np.ndarray) -> None:
    for place in places:
        row[place] += 1


def _against_bound(
    ours: Callable[[], object], visits: float, probe: Probe, seconds: float
) -> tuple[float, float]:
    taken, probed = race(ours, probe[0], seconds=seconds)
    return taken, probed * visits / probe[1]


def _two_threads(work: str, ours: Callable[[], Tensor], seconds: float) -> Iterator[Ratio]:
    def on(count: int) -> Tensor:
        torch.set_num_threads(count)
        return ours()

    if 2 in thread_counts():
        with threads(2):
            same = "identical" if torch.equal(on(1).clone(), on(2)) else "DIFFERENT"
            times = race(partial(on, 1), partial(on, 2), seconds=seconds)
        yield Ratio(work, "one thread", times[1], times[0], f"{same} weights", threads=2)
