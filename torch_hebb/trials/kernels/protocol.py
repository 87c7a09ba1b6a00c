"""The trial-and-error protocol of Bedaux and van Leeuwen, section II B, as one compiled loop."""

from typing import Any, NamedTuple

import numpy as np

from torch_hebb.kernels.jit import kernel
from torch_hebb.kernels.lanes import count_bits
from torch_hebb.trials.kernels.layered import (
    FirstLayerSums,
    Net,
    compute_drives,
    fire,
    inlined,
    learn,
    learn_on_sums,
    list_firing,
    start_summing,
    write_sums,
)


class Task(NamedTuple):
    """What to present, and how to judge it."""

    inputs: np.ndarray  # one bit a neuron, one row a pair
    targets: np.ndarray  # likewise; with no rows, each input is shown once and punished
    schedule: np.ndarray  # whole rounds of pairs, in their order
    graded: bool
    baseline_rate: float  # 0 for no baseline


PROGRESS = np.dtype(
    [
        ("position", "i8"),  # in the schedule
        ("flawless", "?"),  # whether this round has had no error yet
        ("finished", "?"),  # whether a whole round has had none
        ("baseline", "f8"),  # the running mean of the reward, or NaN before the first
    ],
    align=True,
)


def new_progress(position: int = 0, flawless: bool = True, baseline: float = np.nan) -> np.void:
    """Return one record of ``PROGRESS``, for :func:`run_protocol` to write to."""
    return np.array([(position, flawless, False, baseline)], PROGRESS)[0]


@kernel(error_model="numpy")
def run_protocol(
    net: Net,
    sums: FirstLayerSums,
    task: Task,
    progress: Any,
    budget: int,
    activity: np.ndarray,
    rewards: np.ndarray,
) -> int:
    """Present each pair of the schedule until the answer is right, and return the steps taken.

    It returns at the end of a round without an error, of the schedule, of ``rewards`` or of the
    ``budget`` of synapses to visit, so that the caller can show progress and answer Ctrl-C.
    ``activity`` and ``rewards`` receive a row for each step.
    """
    layers, pairs, warming_up = net.layers, len(task.inputs), len(task.targets) == 0
    steps, summing = 0, False
    while steps < len(rewards) and progress.position < len(task.schedule) and budget > 0:
        pair = task.schedule[progress.position]
        if not summing:
            for block in range(layers[0].blocks):
                net.state[block] = task.inputs[pair, block]
            list_firing(net, layers[0])
        for depth in range(1, len(layers)):
            if depth > 1 or not summing:
                compute_drives(net, layers[depth - 1], layers[depth], net.drive)
            fire(net, layers[depth])
            activity[steps, depth - 1] = layers[depth].active / layers[depth].width
            budget -= (layers[depth - 1].active + 1) * layers[depth].blocks

        overlap = 0.0 if warming_up else _overlap(net, task.targets[pair])
        right = overlap == 1
        rewards[steps] = reward = overlap if task.graded else np.float64(right)
        if task.baseline_rate:
            usual = reward if np.isnan(progress.baseline) else progress.baseline
            progress.baseline = usual + task.baseline_rate * (reward - usual)
            reward = (reward - usual) / (1 - usual) if reward > usual else np.float64(reward == 1)
        steps += 1

        again = not (right or warming_up)
        if again and not summing:
            start_summing(net, sums)
            summing = True
        if summing:
            learn_on_sums(net, sums, reward)
        for depth in range(2 if summing else 1, len(layers)):
            learn(net, layers[depth - 1], layers[depth], reward)
        progress.flawless &= right
        if again:
            continue

        if summing:
            write_sums(net, sums)
            summing = False
        progress.position += 1
        if progress.position % pairs == 0:
            progress.finished, progress.flawless = progress.flawless, True
            if progress.finished:
                break
    if summing:
        write_sums(net, sums)
    return steps


@inlined
def _overlap(net: Net, target: np.ndarray) -> float:
    """Return the share of the neurons firing in the output or the target that fire in both."""
    first, both, either = net.layers[-1].first, 0, 0
    for block in range(len(target)):
        both += count_bits(net.state[first + block] & target[block])
        either += count_bits(net.state[first + block] | target[block])
    return both / either if either else 1.0
