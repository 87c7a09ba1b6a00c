"""Trial and error on the 20-2000-10 net of Bedaux and van Leeuwen's figure 2.

The baseline is the same algorithm in PyTorch, with every saving of the compiled loop: it draws
noise only for synapses whose input fires, and only once for each hidden neuron while the input
stays. As that saving depends on how often the input changes, three tasks span the range.

The bound is the work that no order of the loops can avoid: one normal number and one addition for
each hidden neuron, and for each synapse from a firing hidden neuron to the output.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

import torch_hebb as th
from experiments.benchmarks import Ratio, race, thread_counts, threads
from experiments.benchmarks._bare_trials import BareTrials
from torch_hebb.trials.kernels.gaussian import draw_normal

SIZES, ACTIVITY, PUNISHMENT_RATE, NOISE = (20, 2000, 10), (0.05, 0.3), 0.01, 0.1
REWARD_RATE = 0.02
COMPILED_STEPS, BARE_STEPS = 20_000, 500


def run(quick: bool) -> Iterator[Ratio]:
    seconds = 0.05 if quick else 3.0
    yield _steps("punishment only", search, seconds)
    easy = partial(search, reward_rate=PUNISHMENT_RATE / 20, outputs=2, firing=1)
    yield _steps("weak reward, 2 outputs", easy, seconds)
    yield _whole_runs(pairs=2 if quick else 10, seeds=1 if quick else 3)

    compiled = search(0)
    ours, bound = race(
        lambda: compiled.advance(COMPILED_STEPS), _unavoidable_work(), seconds=seconds
    )
    yield Ratio("one step, punishment only", "its bound", ours / COMPILED_STEPS, bound / 10)

    if 2 in thread_counts():
        runs, steps = (2, 2000) if quick else (6, 100_000)
        build = partial(search, max_steps=steps)
        many = partial(th.independent_runs, build, range(runs), progress=False)
        with threads(2):
            times = race(partial(many, threads=2), partial(many, threads=1), seconds=seconds)
        work = f"{runs} runs of {steps:,} steps, set-up included"
        yield Ratio(work, "one thread", *times, threads=2)


def search(
    seed: int,
    *,
    reward_rate: float = 0.0,
    pairs: int = 1000,
    outputs: int = SIZES[-1],
    firing: int = 3,
    max_steps: int = 10**12,
) -> th.TrialAndError:
    """Return a new run. With the default 1,000 pairs it never finishes, as they do not fit."""
    network = th.LayeredNetwork(
        (*SIZES[:-1], outputs),
        active_inputs=3,
        activity=(ACTIVITY[0], firing / outputs),
        reward_rate=reward_rate,
        punishment_rate=PUNISHMENT_RATE,
        noise=NOISE,
        seed=seed,
    )
    generator = torch.Generator().manual_seed(seed)
    patterns = th.functional.random_pairs(
        pairs, SIZES[0], outputs, active_inputs=3, active_outputs=firing, generator=generator
    )
    return th.TrialAndError(network, *patterns, max_steps=max_steps)


def _steps(task: str, make: Callable[[int], th.TrialAndError], seconds: float) -> Ratio:
    compiled, bare = make(0), BareTrials(make(0))
    ours, theirs = race(
        partial(compiled.advance, COMPILED_STEPS),
        partial(bare.advance, BARE_STEPS),
        seconds=seconds,
    )
    note = f"the input changes every {_spacing(compiled)} and {_spacing(bare)} steps"
    times = ours / COMPILED_STEPS, theirs / BARE_STEPS
    return Ratio(f"one step, {task}", "a PyTorch loop", *times, note)


def _spacing(run: th.TrialAndError | BareTrials) -> str:
    return f"{run.steps / max(run.found, 1):.1f}"


def _whole_runs(pairs: int, seeds: int) -> Ratio:
    """Time runs from a new network until all pairs are learnt, and divide by their steps."""
    starts = [search(seed, reward_rate=REWARD_RATE, pairs=pairs) for seed in range(seeds)]
    steps: dict[str, int] = {}

    def finish(side: str, prepare: Callable[..., th.TrialAndError | BareTrials]) -> None:
        runs = [prepare(start) for start in starts]
        for each in runs:
            while not each.finished:
                each.advance(COMPILED_STEPS)
        steps[side] = sum(each.steps for each in runs)

    ours, theirs = race(
        partial(finish, "ours", copy.deepcopy), partial(finish, "theirs", BareTrials), seconds=0
    )
    note = f"{steps['ours']:,} and {steps['theirs']:,} steps in {seeds} runs"
    times = ours / steps["ours"], theirs / steps["theirs"]
    return Ratio(f"one step, learning {pairs} pairs with reward", "a PyTorch loop", *times, note)


def _unavoidable_work() -> Callable[[], None]:
    """Return a call that does the work of ten steps, so that Python's own cost does not count."""
    count = 10 * round(SIZES[1] * (1 + ACTIVITY[0] * SIZES[2]))
    normals, sums = np.zeros((2, count + 32), np.float32)
    counter = np.zeros(1, np.uint64)

    def work() -> None:
        draw_normal(normals, count, counter)
        np.add(sums, normals, out=sums)

    return work
