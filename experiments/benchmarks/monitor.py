"""Plain training loops, with the monitor at its default interval and without.

A plain loop is the hard case: a Trainer's own cost for each step would hide the monitor's.
"""

import tempfile
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torch_hebb as th
from experiments.benchmarks import Ratio, threads
from torch_hebb.data import load_digits

INTERVAL = 100


def run(quick: bool) -> Iterator[Ratio]:
    few, many = (1, 1) if quick else (25, 100)  # intervals, for five to fifteen seconds of learning
    with threads(1):
        yield _classify("winners, batch 16", _winners(), 16, few)
        yield _classify("winners, batch 1", _winners(), 1, many)
        yield _classify("under Feedback, batch 32", _rectifiers(), 32, many)

        memory = th.DilutedRecurrent(512, dilution=0.5, activation=th.Sign())
        batches = th.functional.random_patterns(512, 512, coding=memory.coding).split(64)
        yield _compare("memory", memory, lambda step: memory.store(batches[step % 8]), many)


def _winners() -> nn.Module:
    return nn.Sequential(
        th.DilutedLinear(
            64, 4000, dilution=0.8, activation=th.KWinners(200), hebbian=None, anti_hebbian=None
        ),
        th.DilutedLinear(4000, 10, activation=th.KWinners(1), active_inputs=200),
    )


def _rectifiers() -> nn.Module:
    hidden = th.DilutedLinear(64, 256, dilution=0.5, activation=nn.ReLU())
    return th.Feedback(nn.Sequential(hidden, th.DilutedLinear(256, 10, activation=th.Choice())))


def _classify(name: str, model: nn.Module, batch_size: int, intervals: int) -> Ratio:
    pixels, labels = load_digits()["train"]

    def learn(_: int) -> Tensor:
        rows = torch.randint(len(labels), (batch_size,))
        th.reinforce(model, reward := model(pixels[rows]).argmax(1) == labels[rows])
        return reward

    return _compare(f"digits, {name}", model, learn, intervals)


def _compare(
    name: str, model: nn.Module, learn: Callable[[int], Tensor | None], intervals: int
) -> Ratio:
    """Time a whole run with its pictures, in turns with as many steps that are not monitored."""
    monitored = bare = 0.0
    with tempfile.TemporaryDirectory() as folder, SummaryWriter(folder) as writer:
        warming_up = th.Monitor(model, writer)  # imports and compiles
        for step in range(2 * INTERVAL):
            warming_up.step(learn(step))
        monitor = th.Monitor(model, writer)
        for remaining in reversed(range(intervals)):
            start = time.process_time()
            for step in range(INTERVAL):
                learn(step)
            middle = time.process_time()
            for step in range(INTERVAL):
                monitor.step(learn(step))
            if not remaining:
                monitor.write()
            writer.flush()
            bare, monitored = bare + middle - start, monitored + time.process_time() - middle
    note = f"monitoring adds {monitored / bare - 1:.1%}"
    return Ratio(f"{intervals * INTERVAL:,} steps, {name}", "no monitor", monitored, bare, note)
