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


def run(quick: bool) -> Iterator[Ratio]:
    neurons, seconds = (256, 0.0) if quick else (8192, 1.5)
    yield from _linear(neurons, seconds)
    patterns = th.functional.random_patterns(10, neurons, activity=0.1)
    sparse = th.DilutedRecurrent(neurons, dilution=DILUTION, sparse=True)
    times = race(
        partial(_memorise, sparse, patterns),
        partial(_memorise, sparse.to_dense(), patterns),
        seconds=seconds,
    )
    yield Ratio("store 10 patterns 5 times, and recall them", "dense", *times)


def _linear(neurons: int, seconds: float) -> Iterator[Ratio]:
    torch.manual_seed(0)
    sparse = th.DilutedLinear(neurons, neurons, dilution=DILUTION, reduction="mean", sparse=True)
    dense = sparse.to_dense()
    yield Ratio(f"state, N = {neurons}", "dense", _bytes(sparse), _bytes(dense), unit="B")

    for batch in (1, 8, 64):
        x, reward = torch.rand(batch, neurons).round(), torch.rand(batch).round()
        for layer in (sparse, dense):  # imposed, lest rounding tip a neuron at its threshold
            layer.impose(x, x)
            th.reinforce(layer, reward)
        note = f"weights differ by {(dense.weight[dense.mask] - sparse.weight).abs().max():.0e}"
        times = race(
            partial(_step, sparse, x, reward), partial(_step, dense, x, reward), seconds=seconds
        )
        yield Ratio(f"forward and update, batch {batch}", "dense", *times, note)
        dense.set_weights(sparse.weight_matrix())

    forward = partial(sparse, torch.ones(neurons))
    times = race(forward, lambda: (sparse.weight.sum(), sparse.columns.amax()), seconds=seconds)
    yield Ratio("forward, batch 1", "bound: reading the synapses once", *times)


def _bytes(layer: nn.Module) -> int:
    return sum(tensor.nbytes for tensor in layer.state_dict().values())


def _step(layer: nn.Module, x: Tensor, reward: Tensor) -> None:
    layer(x)
    th.reinforce(layer, reward)


def _memorise(memory: th.DilutedRecurrent, patterns: Tensor) -> None:
    memory.weight.zero_()
    memory.store(patterns, cycles=5)
    memory.recall(patterns, steps=5)
