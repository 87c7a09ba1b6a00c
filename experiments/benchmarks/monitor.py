"""The digits network in a plain loop, with the monitor at its default interval and without.

A plain loop is the hard case: a Trainer's own cost for each step would hide the monitor's.
"""

import tempfile
from collections.abc import Iterator

import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torch_hebb as th
from experiments.benchmarks import Ratio, race
from torch_hebb.data import load_digits


def run(quick: bool) -> Iterator[Ratio]:
    for batch_size in (16, 1):
        yield _compare(batch_size, seconds=0.1 if quick else 5)


def _compare(batch_size: int, seconds: float) -> Ratio:
    pixels, labels = load_digits()["train"]
    model = nn.Sequential(
        th.DilutedLinear(
            64, 4000, dilution=0.8, activation=th.KWinners(200), hebbian=None, anti_hebbian=None
        ),
        th.DilutedLinear(4000, 10, activation=th.KWinners(1), active_inputs=200),
    )

    def train(monitor: th.Monitor | None = None) -> None:
        for rows in torch.randint(len(labels), (100, batch_size)):  # one interval
            reward = model(pixels[rows]).argmax(1) == labels[rows]
            th.reinforce(model, reward)
            if monitor is not None:
                monitor.step(reward)

    with tempfile.TemporaryDirectory() as folder, SummaryWriter(folder) as writer:
        monitor = th.Monitor(model, writer)
        monitored, bare = race(lambda: train(monitor), train, seconds=seconds)
    note = f"monitoring adds {monitored / bare - 1:.1%}"
    return Ratio(f"100 steps, batch {batch_size}", "no monitor", monitored, bare, note)
