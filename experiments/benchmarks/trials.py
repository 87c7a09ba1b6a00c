"""A trial-and-error step on the 20-2000-10 net of Bedaux and van Leeuwen's figure 2.

The bound is the work that no order of the loops can avoid: one normal number and one addition for
each hidden neuron, and for each synapse from a firing hidden neuron to the output.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

import torch_hebb as th
from experiments.benchmarks import Ratio, race, threads
from torch_hebb.trials.kernels.gaussian import draw_normal

SIZES, ACTIVITY, RATE, NOISE = (20, 2000, 10), (0.05, 0.3), 0.01, 0.1
COMPILED_STEPS, PLAIN_STEPS = 20_000, 40


def run(quick: bool) -> Iterator[Ratio]:
    seconds = 0.05 if quick else 5.0
    compiled, plain = _search(0), _search(0)

    def plain_steps() -> None:
        with th.use_compiled(False):
            plain.advance(PLAIN_STEPS)

    for count in (1, 2):
        with threads(count):
            ours, dense, library, bound = race(
                lambda: compiled.advance(COMPILED_STEPS),
                _dense_loop(_search(0)),
                plain_steps,
                _unavoidable_work(),
                seconds=seconds,
            )
            ours /= COMPILED_STEPS
            yield Ratio("one step", "a dense PyTorch loop", ours, dense / PLAIN_STEPS)
            if count == 1:
                yield Ratio("one step", "the plain path", ours, library / PLAIN_STEPS)
                yield Ratio("one step", "its arithmetic bound", ours, bound / 10)

    for runs, steps in [(2, 2000)] if quick else [(6, 100_000), (24, 10_000)]:
        build = partial(_search, max_steps=steps)
        many = partial(th.independent_runs, build, range(runs), progress=False)
        times = race(partial(many, threads=2), partial(many, threads=1), seconds=seconds)
        yield Ratio(
            f"{runs} runs of {steps:,} steps, set-up included", "1 thread", *times, threads=2
        )


def _search(seed: int, max_steps: int = 10**12) -> th.TrialAndError:
    """Punishment alone keeps no pair, so this goes on searching for as long as it is asked to."""
    network = th.LayeredNetwork(
        SIZES,
        active_inputs=3,
        activity=ACTIVITY,
        reward_rate=0,
        punishment_rate=RATE,
        noise=NOISE,
        seed=seed,
    )
    generator = torch.Generator().manual_seed(seed)
    pairs = th.functional.random_pairs(
        1000, SIZES[0], SIZES[-1], active_inputs=3, active_outputs=3, generator=generator
    )
    return th.TrialAndError(network, *pairs, max_steps=max_steps)


def _dense_loop(search: th.TrialAndError) -> Callable[[], None]:
    """The same steps on bare matrices: no modules, masks, checks or new weight-sized tensors."""
    weights = [weight.clone() for weight in search.network.parameters()]
    noises = [torch.empty_like(weight) for weight in weights]
    rates = RATE / 3, RATE / (ACTIVITY[0] * SIZES[1])
    pair = 0

    @torch.inference_mode()
    def steps() -> None:
        nonlocal pair
        for _ in range(PLAIN_STEPS):
            states = [search.inputs[pair]]
            for weight in weights:
                states.append((weight @ states[-1] > 0).float())
            if torch.equal(states[-1], search.targets[pair]):
                pair = (pair + 1) % len(search.inputs)
                continue
            for n, (weight, noise) in enumerate(zip(weights, noises, strict=True)):
                noise.normal_(1, NOISE).mul_(states[n])
                weight.addcmul_(noise, (ACTIVITY[n] - states[n + 1])[:, None], value=rates[n])

    return steps


def _unavoidable_work() -> Callable[[], None]:
    """That of ten steps, so that Python's own cost does not count."""
    count = 10 * round(SIZES[1] * (1 + ACTIVITY[0] * SIZES[2]))
    normals, sums = np.zeros((2, count + 32), np.float32)
    counter = np.zeros(1, np.uint64)

    def work() -> None:
        draw_normal(normals, count, counter)
        np.add(sums, normals, out=sums)

    return work
