"""Storing and recalling at load 0.4, against hopfieldkit and hopfieldnetwork.

Each side builds a network, stores the same ±1 patterns, and recalls each from the same cue with
10% of its bits flipped, until the state rests or cycles. Hopfield's rule fails at this load;
of the peers, only hopfieldkit's perceptron recalls.

The peers compute in float64 with NumPy, so this library does too: its matrix products are handed
to NumPy's BLAS. Every side runs once before it is timed.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

import torch_hebb as th
from experiments.benchmarks import Ratio, race
from experiments.benchmarks._peers import MissingPeer, named, peer

LOAD, FLIPPED, CYCLES = 0.4, 0.1, 10

TIMED_CUES = 40
"""hopfieldkit recalls one neuron at a time in Python, so it gets these and its time is scaled."""

Recall = Callable[[np.ndarray], np.ndarray]
Store = Callable[[np.ndarray], Recall]


def run(quick: bool) -> Iterator[Ratio | str]:
    neurons = 64 if quick else 1024
    torch.manual_seed(0)
    patterns = th.functional.random_patterns(
        round(LOAD * neurons), neurons, coding=th.Coding.BIPOLAR
    ).double()
    cues = th.functional.flip_bits(patterns, FLIPPED, exact=True)
    work = f"store and recall {len(patterns)} patterns, N = {neurons}"
    (ours,) = race(lambda: _ours(patterns, cues), seconds=0 if quick else 2)
    yield f"ours, energy saving, {CYCLES} cycles: {_quality(_ours(patterns, cues), patterns)}"

    for package, rule, make, count in (
        ("hopfieldnetwork", "Hopfield's rule", _hopfieldnetwork, len(cues)),
        ("hopfieldkit", "Hopfield's rule", _hopfieldkit, TIMED_CUES),
        ("hopfieldkit", "perceptron", _hopfieldkit_perceptron, TIMED_CUES),
    ):
        try:
            store = make()
        except MissingPeer as missing:
            yield str(missing)
            continue
        storing, recalling, states = _time_peer(store, patterns, cues, count)
        note = f"{_quality(states, patterns[:count])}; {storing:.2f} s of it storing"
        if len(states) < len(cues):
            note += f"; recall time scaled from {count} cues"
        yield Ratio(work, f"{named(package)}, {rule}", ours, storing + recalling, note)


class _NumPyProducts(TorchFunctionMode):
    """Hands the matrix products of a layer's forward pass to NumPy."""

    products = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.nn.functional.linear:
            return func(*args, **(kwargs or {}))
        self.products += 1
        states, weight = args
        return torch.from_numpy(states.numpy() @ weight.numpy().T)


def _ours(patterns: Tensor, cues: Tensor) -> Tensor:
    memory = th.DilutedRecurrent(patterns.shape[1], activation=th.Sign(), dtype=patterns.dtype)
    memory.store(patterns, CYCLES)  # a compiled loop, with no matrix product
    with _NumPyProducts() as handed:
        states = memory.recall(cues)
    assert handed.products, "recall no longer multiplies with torch.nn.functional.linear"
    return states


def _time_peer(
    store: Store, patterns: Tensor, cues: Tensor, count: int
) -> tuple[float, float, Tensor]:
    """Return the seconds to store all patterns and to recall all cues, and ``count`` results."""
    latest: dict[str, Any] = {}
    storing, recalling = race(
        lambda: latest.update(recall=store(patterns.numpy())),
        lambda: latest.update(states=[latest["recall"](cue) for cue in cues[:count].numpy()]),
        seconds=0,
    )
    states = torch.from_numpy(np.stack(latest["states"])).double()
    return storing, recalling * len(cues) / len(states), states


def _quality(states: Tensor, patterns: Tensor) -> str:
    exact = (states == patterns).all(1).float().mean()
    return f"{exact:.0%} exact, mean overlap {th.functional.overlap(states, patterns).mean():.3f}"


def _hopfieldnetwork() -> Store:
    """Use its quickest way: all patterns in one call, and parallel dynamics."""
    module = peer("hopfieldnetwork")

    def store(patterns: np.ndarray) -> Recall:
        network = module.HopfieldNetwork(N=patterns.shape[1])
        network.train_pattern(patterns.T)

        def recall(cue: np.ndarray) -> np.ndarray:
            network.set_initial_neurons_state(cue.copy())
            network.update_neurons(0, "sync", run_max=True)
            return network.S

        return recall

    return store


def _hopfieldkit() -> Store:
    network = peer("hopfieldkit").HopfieldNetwork
    return lambda patterns: _seeded(network(patterns.shape[1]).fit(patterns).recall)


def _hopfieldkit_perceptron() -> Store:
    """Give it as many cycles as ours, and a margin: at its default of 0, it recalls no cue."""
    network = partial(peer("hopfieldkit").PerceptronHopfieldNetwork, kappa=2.0)
    return lambda patterns: _seeded(network(patterns.shape[1]).fit(patterns, CYCLES, seed=0).recall)


def _seeded(recall: Callable[..., np.ndarray]) -> Recall:
    return lambda cue: recall(cue, seed=0)
