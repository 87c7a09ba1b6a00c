"""Each fast path against the plain path that it replaces. One stays only at 1.5 times or more.

Both sides make the same public call on equal layers. For the plain side, the size from which the
fast path applies is raised out of reach, or compiled loops are switched off.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import nn

import torch_hebb as th
from experiments.benchmarks import Ratio, race
from experiments.benchmarks.trials import search
from torch_hebb import _large
from torch_hebb.functional import fixed_in_degree_mask, random_patterns
from torch_hebb.learning import single_sample
from torch_hebb.learning.credit import small_chain
from torch_hebb.memory import patterns as codings
from torch_hebb.memory import storage
from torch_hebb.synapses import bitwise, write

Switch = Callable[[], AbstractContextManager[Any]]

NOT_COMPILED: Switch = partial(th.use_compiled, False)
NOT_BITWISE: Switch = partial(mock.patch.object, bitwise, "FEW", 2**62)


def run(quick: bool) -> Iterator[Ratio]:
    torch.manual_seed(0)

    def row(work: str, call: Callable[[], object], off: Switch = NOT_COMPILED) -> Ratio:
        def plain() -> None:
            with off():
                call()

        return Ratio(work, "the plain path", *race(call, plain, seconds=0 if quick else 0.5))

    for rows in (_memories, _trials, _layers, _single_sample, _credit, _sparse_products, _masks):
        yield from rows(row, quick)


Row = Callable[..., Ratio]


def _memories(row: Row, quick: bool) -> Iterator[Ratio]:
    def store(memory: th.DilutedRecurrent, patterns: torch.Tensor) -> None:
        memory.weight.zero_()
        memory.store(patterns)

    dense = th.DilutedRecurrent(512, dilution=0.6)
    patterns = random_patterns(128, 512, activity=0.2)
    yield row("dense storage, 128 patterns, N = 512", partial(store, dense, patterns))

    classical = th.DilutedRecurrent(512, dilution=0.6, hebbian=th.rules.ABCD.hebb())
    in_turn = partial(mock.patch.object, storage, "store", storage.store_in_turn)
    yield row("batched storage, Hebb's rule, N = 512", partial(store, classical, patterns), in_turn)

    neurons = 1100 if quick else 10_000
    sparse = th.DilutedRecurrent(neurons, mask=fixed_in_degree_mask(neurons, 1000), sparse=True)
    patterns = random_patterns(100, neurons, activity=0.1)
    size = f"{neurons:,} x 1,000"
    yield row(f"sparse storage, 20 patterns, {size}", partial(store, sparse, patterns[:20]))
    yield row(f"sparse recall step, 100 cues, {size}", partial(sparse.recall, patterns, steps=1))

    in_torch = partial(mock.patch.object, codings, "is_plain", lambda _: False)
    check = partial(codings.is_two_valued, patterns, sparse.coding)
    yield row("checking the coding of those cues", check, in_torch)


def _trials(row: Row, quick: bool) -> Iterator[Ratio]:
    yield row("trial and error, 200 steps, 20-2000-10", partial(search(0).advance, 200))


def _single_sample(row: Row, quick: bool) -> Iterator[Ratio]:
    layer, x = th.DilutedLinear(20, 10), torch.rand(1, 20).round()

    def steps() -> None:  # many, so that switching the path off costs nothing beside them
        for step in range(100):
            layer(x)
            th.reinforce(layer, step % 2)

    in_torch = partial(mock.patch.object, single_sample, "MOST_SYNAPSES", 0)
    yield row("100 steps on one sample, 20 -> 10", steps, in_torch)

    for name, model in ("leaky", None), ("spiking", th.neurons.AdaptiveLIF()):
        rnn = th.DilutedRNN(2, 200, neurons=model, dt=0.01)
        yield row(f"100 steps of 200 {name} neurons, batch 4", partial(rnn, torch.rand(4, 100, 2)))


def _credit(row: Row, quick: bool) -> Iterator[Ratio]:
    hidden = [th.DilutedLinear(k, 128, dilution=0.5, activation=nn.ReLU()) for k in (64, 128)]
    model = th.Feedback(nn.Sequential(*hidden, th.DilutedLinear(128, 10, activation=th.Choice())))
    x, labels, drive = torch.rand(32, 64), torch.randint(10, (32,)), torch.randn(32, 10)

    def steps() -> None:
        for _ in range(20):
            th.reinforce(model, model(x).argmax(1) == labels)

    def guesses() -> None:
        for _ in range(100):
            model[2].activation(drive)

    by_layer = partial(mock.patch.object, small_chain, "MOST_PRODUCTS", 0)
    yield (whole := row("20 steps of a small chain, 64-128-128-10, batch 32", steps, by_layer))
    if not quick:  # which is too short to take a difference
        (passes,) = race(lambda: [model(x).argmax(1) == labels for _ in range(20)], seconds=0.3)
        updates = whole.ours - passes, whole.theirs - passes
        yield Ratio("the same less its forward passes", "the plain path", *updates)
    yield row("100 guesses among 10 answers, batch 32", guesses)

    neurons = 1100 if quick else 4096
    inputs = torch.rand(64, neurons)
    yield row(f"guesses among {neurons:,} answers, batch 64", partial(th.Choice(), inputs))

    wired = partial(th.DilutedLinear, neurons, neurons, dilution=0.99, sparse=True)
    relu = [wired(activation=nn.ReLU()) for _ in range(2)]
    wide = th.Feedback(nn.Sequential(*relu, th.DilutedLinear(neurons, 10, activation=th.Choice())))

    def wide_step() -> None:
        th.reinforce(wide, wide(inputs).argmax(1) == 0)

    yield row(f"two sparse layers of {neurons:,} under Feedback, batch 64", wide_step)


def _sparse_products(row: Row, quick: bool) -> Iterator[Ratio]:
    neurons = 3000 if quick else 4096
    synapses = th.DilutedLinear(neurons, neurons, dilution=0.99, sparse=True).synapses
    for samples in (1, 4, 64):
        x = torch.rand(samples, neurons)
        products = {
            "forward": partial(synapses.weigh, synapses.weight, x),
            "backward": partial(synapses.weigh_back, synapses.weight, x),
            "outer": partial(synapses.outer, x, x),
        }
        for name, product in products.items():
            yield row(f"sparse {name} product, {neurons:,} neurons, batch {samples}", product)


def _layers(row: Row, quick: bool) -> Iterator[Ratio]:
    drive = torch.randn(4, 28, 28, 256)
    yield row("6 winners of 256, at 3,136 positions", partial(th.KWinners(6), drive))

    layer = th.DilutedLinear(784, 2000, dilution=0.5, reduction="mean")
    layer(torch.rand(8, 784))
    apart = partial(mock.patch.object, write, "_adds_in_place", lambda *_: False)
    yield row("update in place, 784 -> 2000, batch 8", layer.anti_hebbian_update, apart)

    rates = torch.rand(2**12 if quick else 2**24)
    anew = partial(mock.patch.object, _large, "LARGE", 2**62)
    yield row(f"copy of {len(rates):,} rates", lambda: _large.empty_like(rates).copy_(rates), anew)


def _masks(row: Row, quick: bool) -> Iterator[Ratio]:
    """Compare the compiled loops with integer operations, and those with ``torch.where``."""
    for shape, kind, off in (
        ((2000, 784), "compiled", NOT_COMPILED),
        ((256, 784), "bitwise", NOT_BITWISE),
    ):
        mask = torch.rand(shape) < 0.5
        weight, size = torch.randn(shape) * mask + 0.0, "{} x {}".format(*shape)
        fixed: Callable[[], object]
        if kind == "compiled":
            read = partial(bitwise.masked_product, lambda _, masked: masked, weight, weight, mask)
            name, fixed = "search for fixed synapses", partial(bitwise.covers, mask.clone(), mask)
        else:
            read = partial(bitwise.masked, weight, mask)
            name = "write to plastic synapses"
            fixed = partial(bitwise.assign, weight, torch.randn(shape), mask)
        yield row(f"{kind} masking for a read, {size}", read, off)
        yield row(
            f"{kind} masking after a write, {size}", partial(bitwise.clear, weight, mask), off
        )
        yield row(f"{kind} {name}, {size}", fixed, off)
