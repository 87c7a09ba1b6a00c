"""100,000 neurons with 1,000 synapses each store 100 patterns, against a tenth of that size.

The patterns have activity 0.1, and each is recalled from a cue with 2% of its bits flipped. Each
size runs in a new process, after a small memory has loaded the compiled loops: so fixed costs
count toward the peak, and do not flatter the growth.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import torch

import torch_hebb as th
from experiments.benchmarks import Ratio, isolated, peak_memory, thread_counts, threads

PATTERNS, ACTIVITY, FLIPPED, CYCLES = 100, 0.1, 0.02, 10
THREADS = max(thread_counts())
clock = time.process_time if THREADS == 1 else time.perf_counter


class Outcome(NamedTuple):
    seconds: dict[str, float]
    recalled: float
    peak: int
    growth: int

    def __str__(self) -> str:
        stages = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in self.seconds.items())
        return (
            f"{stages}; peak {self.peak / 1e6:.0f} MB with imports; "
            f"{self.recalled:.0%} recalled to an overlap of 0.99"
        )


def run(quick: bool) -> Iterator[Ratio | str]:
    neurons, in_degree = (3000, 250) if quick else (100_000, 1000)
    outcomes = []
    for size in (neurons // 10, neurons):
        outcomes.append(_measure(size, in_degree) if quick else isolated(_warm, size, in_degree))
        yield f"N = {size:>7,}: {outcomes[-1]}"
    tenth, whole = outcomes
    against = f"10 times N = {neurons // 10:,}"
    times = sum(whole.seconds.values()), 10 * sum(tenth.seconds.values())
    yield Ratio(f"build, store and recall, N = {neurons:,}", against, *times, threads=THREADS)
    if whole.growth:
        sizes = whole.growth, 10 * tenth.growth
        yield Ratio("peak memory beyond the imports", against, *sizes, unit="B", threads=THREADS)


def _warm(neurons: int, in_degree: int) -> Outcome:
    _measure(300, 250)
    return _measure(neurons, in_degree)


def _measure(neurons: int, in_degree: int) -> Outcome:
    torch.manual_seed(0)
    before, marks = peak_memory(), [clock()]
    with threads(THREADS):
        memory = th.DilutedRecurrent(
            neurons,
            mask=th.functional.fixed_in_degree_mask(neurons, in_degree),
            hebbian=th.rules.EnergySaving(rate=1.0),
            active_inputs=in_degree * ACTIVITY,
            sparse=True,
        )
        marks.append(clock())
        patterns = th.functional.random_patterns(PATTERNS, neurons, activity=ACTIVITY)
        memory.store(patterns, CYCLES)
        marks.append(clock())
        states = memory.recall(th.functional.flip_bits(patterns, FLIPPED, exact=True))
        marks.append(clock())
    recalled = float((th.functional.overlap(states, patterns) >= 0.99).float().mean())
    stages = ("build", "store", "recall")
    seconds = {stage: marks[k + 1] - marks[k] for k, stage in enumerate(stages)}
    return Outcome(seconds, recalled, peak_memory(), peak_memory() - before)
