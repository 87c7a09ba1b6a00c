"""The sparse form against the dense one, on the same synapses at dilution 0.99.

The bound on a forward pass of one sample is a single read of the weights and their columns.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn

import torch_hebb as th
from experiments.benchmarks import Ratio, race

DILUTION = 0.99


def run(quick: bool) -> Iterator[Ratio | str]:
    neurons, seconds = (256, 0.0) if quick else (8192, 1.5)
    torch.manual_seed(0)
    sparse = th.DilutedLinear(neurons, neurons, dilution=DILUTION, reduction="mean", sparse=True)
    layers = sparse, sparse.to_dense()
    yield Ratio(f"state, N = {neurons}", "dense", *map(_bytes, layers), unit="B")

    for batch in (1, 8, 64):
        x, reward = torch.rand(batch, neurons).round(), torch.rand(batch).round()
        for layer in layers:
            layer.impose(x, x)
            th.reinforce(layer, reward)
        gap = (layers[1].weight[layers[1].mask] - sparse.weight).abs().max()
        times = race(*(partial(_step, layer, x, reward) for layer in layers), seconds=seconds)
        note = f"weights differ by {gap:.0e}"
        yield Ratio(f"forward and update, batch {batch}", "dense", *times, note)
        layers[1].set_weights(sparse.weight_matrix())

    one = torch.ones(neurons)
    read = sparse.weight.sum, sparse.columns.amax
    times = race(partial(sparse, one), lambda: [each() for each in read], seconds=seconds)
    yield Ratio("forward, batch 1", "bound: reading the synapses once", *times)

    patterns = th.functional.random_patterns(10, neurons, activity=0.1)
    memories = [
        th.DilutedRecurrent(neurons, dilution=DILUTION, sparse=form, seed=0)
        for form in (True, False)
    ]
    times = race(*(partial(_memorise, memory, patterns) for memory in memories), seconds=seconds)
    yield Ratio("store 10 patterns 5 times, and recall them", "dense", *times)


def _bytes(layer: nn.Module) -> int:
    return sum(tensor.nbytes for tensor in layer.state_dict().values())


def _step(layer: nn.Module, x: Tensor, reward: Tensor) -> None:
    layer(x)
    th.reinforce(layer, reward)


def _memorise(memory: th.DilutedRecurrent, patterns: Tensor) -> None:
    memory.weight.zero_()
    memory.store(patterns, cycles=5)
    memory.recall(patterns, steps=5)
