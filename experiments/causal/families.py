"""Families of simulated systems whose causal graph is known.

The map's settings were chosen on ``TUNING`` and on the Danube. ``HELD_OUT`` played no part in that.
Each family draws its size, length and parameters anew for every run.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import signal, stats

from torch_hebb import data

Step = Callable[[np.ndarray], np.ndarray]


class Study(NamedTuple):
    """Trials of shape ``(time, nodes)``, and the links that made them, ``[effect, cause]``."""

    trials: list[np.ndarray]
    graph: np.ndarray


def first_order(rng: Generator) -> Study:
    """A first-order autoregression, from anti-persistent to nearly drifting."""
    nodes, steps = rng.choice([5, 10, 20]), rng.choice([100, 300, 1000])
    persistence = rng.choice([-0.3, 0.0, 0.5, 0.9])
    series, graph = data.autoregression(nodes, steps, persistence=persistence, seed=_seed(rng))
    return Study([series.numpy()], graph.numpy())


def third_order(rng: Generator) -> Study:
    """An autoregression in which each link acts equally at three lags."""
    graph = _graph(rng, rng.choice([10, 20]), parents=2)
    matrices = _stable(np.stack([graph + np.eye(len(graph))] * 3))
    return Study(
        [_autoregress(matrices, rng.normal(size=(rng.choice([350, 1100]), len(graph))))], graph
    )


def wide(rng: Generator) -> Study:
    """An autoregression with hardly more rows than variables."""
    nodes, steps = rng.choice([30, 50]), rng.choice([60, 100])
    series, graph = data.autoregression(nodes, steps, density=2 / nodes, seed=_seed(rng))
    return Study([series.numpy()], graph.numpy())


def lorenz_96(rng: Generator) -> Study:
    """Lorenz's ring at a forcing of 10."""
    nodes, steps = rng.choice([10, 20]), rng.choice([250, 500, 1000])
    series, graph = data.lorenz96(nodes, steps, interval=rng.choice([0.05, 0.1]), seed=_seed(rng))
    return Study([series.numpy()], graph.numpy())


def relaxing_genes(rng: Generator) -> Study:
    """A gene network with Hill kinetics, which relaxes from a random start in 21 steps."""
    nodes, trials = [(10, 4), (10, 10), (50, 23)][rng.integers(3)]
    graph = _graph(rng, nodes, parents=1.5)
    velocity = _gene_network(rng, graph)
    rest = _integrate(velocity, np.full((1, nodes), 0.5), 100, 0.3)[-1]
    start = (rest + rng.normal(scale=0.3, size=(trials, nodes))).clip(0, 1)
    course = _integrate(velocity, start, 21, rng.choice([0.2, 0.4]))
    return Study(list(_measured(rng, course, 0.05).swapaxes(0, 1)), graph)


def bold(rng: Generator) -> Study:
    """Linear neural dynamics, seen through a slow haemodynamic response as in fMRI."""
    graph = _graph(rng, rng.choice([5, 10, 15]), parents=1.2)
    nodes, steps, every = len(graph), rng.choice([200, 1200]), rng.choice([2, 4, 6])
    matrix = 0.6 * np.eye(nodes) + 0.4 * _stable(graph[None] * rng.uniform(0.3, 0.6, graph.shape))
    neural = _autoregress(matrix, rng.normal(size=(100 + steps * every, nodes)))
    seconds = np.arange(0, 25, 0.5)
    response = stats.gamma.pdf(seconds, 6) - stats.gamma.pdf(seconds, 16) / 6
    series = signal.lfilter(response, 1, neural, axis=0)[::every]
    return Study([_measured(rng, series, rng.choice([0.1, 0.3]) * series.std())], graph)


def market(rng: Generator) -> Study:
    """Heavy-tailed returns with common factors, and a few delayed links."""
    graph = _graph(rng, 25, parents=1)
    steps = rng.choice([500, 4000])
    factors = signal.lfilter([1], [1, -0.1], rng.standard_t(4, (steps, 3)), axis=0)
    shocks = factors @ rng.normal(0.5, 0.4, (3, 25)) + rng.standard_t(4, (steps, 25))
    matrix = _stable(graph[None] * rng.uniform(0.05, 0.4, graph.shape))
    return Study([_autoregress(matrix, shocks)], graph)


def subjects(rng: Generator) -> Study:
    """A short panel in which each subject has levels of its own."""
    graph = _graph(rng, 6, parents=1.2)
    count, steps = [(200, 5), (40, 15), (10, 60)][rng.integers(3)]
    matrix = _stable(_weights(rng, graph, 0.1, 0.3) + rng.uniform(0, 0.6) * np.eye(6)[None])
    course = _autoregress(matrix, rng.normal(size=(100 + steps, count, 6)))
    levels = rng.choice([0, 1, 3]) * (rng.normal(size=(count, 6)) + rng.normal(size=(count, 1)))
    return Study(list((course + levels).swapaxes(0, 1)), graph)


def short_trials(rng: Generator) -> Study:
    """A persistent autoregression, in trials of 21 steps around one common level."""
    nodes, count = [(10, 5), (10, 20), (40, 20)][rng.integers(3)]
    graph = _graph(rng, nodes, parents=1.5)
    matrix = _stable(_weights(rng, graph, 0.1, 0.3) + rng.uniform(0.5, 0.9) * np.eye(nodes)[None])
    course = _autoregress(matrix, rng.normal(size=(121, count, nodes)))
    return Study(list(_measured(rng, course, rng.choice([0, 1])).swapaxes(0, 1)), graph)


def noisy_sensors(rng: Generator) -> Study:
    """A persistent autoregression with correlated shocks, measured with error."""
    graph = _graph(rng, 10, parents=1.5)
    matrix = _stable(_weights(rng, graph, 0.1, 0.3) + 0.7 * np.eye(10)[None])
    steps = rng.choice([400, 3000])
    series = _autoregress(matrix, rng.normal(size=(steps, 10)) + rng.normal(size=(steps, 1)))
    return Study([_measured(rng, series, rng.choice([0.5, 1.5]))], graph)


def turbulent_lorenz_96(rng: Generator) -> Study:
    """Lorenz's ring at a forcing of 40."""
    nodes, steps = rng.choice([10, 20]), rng.choice([250, 500])
    series, graph = data.lorenz96(nodes, steps, forcing=40, seed=_seed(rng))
    return Study([series.numpy()], graph.numpy())


def perturbed_genes(rng: Generator) -> Study:
    """A noisy gene network, with a third of its genes pushed for the first half of each trial."""
    nodes, trials = [(10, 5), (50, 10), (100, 10)][rng.integers(3)]
    graph = _graph(rng, nodes, parents=1.8)
    velocity = _gene_network(rng, graph)
    rest = _integrate(velocity, np.full((trials, nodes), 0.5), 100, 0.3)[-1]
    push = rng.normal(scale=0.3, size=rest.shape) * (rng.random(rest.shape) < 1 / 3)

    def jostled(x: np.ndarray) -> np.ndarray:
        return velocity(x) + rng.normal(scale=0.2, size=x.shape)

    pushed = _integrate(lambda x: jostled(x) + push, rest, 11, 0.8)
    course = np.concatenate([pushed, _integrate(jostled, pushed[-1], 11, 0.8)[1:]])
    return Study(list(_measured(rng, course, 0.03).swapaxes(0, 1)), graph)


def oscillators(rng: Generator) -> Study:
    """Damped oscillators, as in models of the EEG, which drive each other at lag 1 or 2."""
    graph = _graph(rng, rng.choice([5, 10]), parents=1.2)
    nodes, links = len(graph), _weights(rng, graph, 0.1, 0.4)
    radius, angle = rng.uniform(0.6, 0.9, nodes), rng.uniform(0.3, 1.5, nodes)
    late = rng.random(graph.shape) < 0.3
    first = np.diag(2 * radius * np.cos(angle)) + links * ~late
    matrices = _stable(np.stack([first, links * late - np.diag(radius**2)]))
    return Study([_autoregress(matrices, rng.normal(size=(rng.choice([300, 1100]), nodes)))], graph)


def logistic_maps(rng: Generator) -> Study:
    """Weakly coupled chaotic populations."""
    graph = _graph(rng, 8, parents=1.2)
    growth, rivalry = rng.uniform(3.6, 3.8, 8), graph * rng.uniform(0.05, 0.2, graph.shape)
    series = rng.uniform(0.2, 0.8, (rng.choice([300, 1000]), 8))
    for t in range(1, len(series)):
        x = series[t - 1]
        series[t] = (x * (growth * (1 - x) - rivalry @ x)).clip(0.01, 0.99)
    return Study([_measured(rng, series, 0.02)], graph)


def spike_counts(rng: Generator) -> Study:
    """Poisson neurons that excite and inhibit each other."""
    graph = _graph(rng, 15, parents=2)
    weights, bias = _weights(rng, graph, 0.2, 0.6), rng.uniform(-1.5, 0, 15)
    counts, current = np.zeros((rng.choice([500, 2000]), 15)), np.zeros(15)
    for row in counts:
        row[:] = rng.poisson(np.logaddexp(0, bias + current).clip(max=5))
        current = 0.5 * current + weights @ row
    return Study([counts], graph)


def rate_network(rng: Generator) -> Study:
    """A noisy network of leaky tanh neurons."""
    graph = _graph(rng, rng.choice([10, 30]), parents=2.5)
    weights, leak = _weights(rng, graph, 0.5, 1.5), rng.choice([0.1, 0.4])
    series = rng.normal(scale=0.5 * leak**0.5, size=(rng.choice([300, 1000]), len(graph)))
    for t in range(1, len(series)):
        series[t] += (1 - leak) * series[t - 1] + leak * weights @ np.tanh(series[t - 1])
    return Study([series], graph)


def reservoirs(rng: Generator) -> Study:
    """A tree of reservoirs that drain into each other, under bursts of shared rain."""
    nodes, steps = 10, rng.choice([1000, 5000])
    graph = np.zeros((nodes, nodes), dtype=bool)
    graph[[rng.integers(node + 1, nodes) for node in range(nodes - 1)], range(nodes - 1)] = True
    storms = rng.exponential(size=(steps, 1)) * (rng.random((steps, 1)) < 0.3)
    rain = signal.lfilter([1], [1, -0.4], storms * rng.gamma(2, size=(steps, nodes)), axis=0)
    outflow = rng.uniform(0.2, 0.6, nodes)
    return Study([_autoregress((np.diag(1 - outflow) + graph * outflow)[None], rain)], graph)


TUNING = [
    first_order,
    third_order,
    wide,
    lorenz_96,
    relaxing_genes,
    bold,
    market,
    subjects,
    short_trials,
    noisy_sensors,
]
HELD_OUT = [
    turbulent_lorenz_96,
    perturbed_genes,
    oscillators,
    logistic_maps,
    spike_counts,
    rate_network,
    reservoirs,
]


def _seed(rng: Generator) -> int:
    return int(rng.integers(2**31))


def _graph(rng: Generator, nodes: int, parents: float) -> np.ndarray:
    graph = np.zeros((nodes, nodes), dtype=bool)
    pairs = np.flatnonzero(~np.eye(nodes, dtype=bool))
    graph.flat[rng.permutation(pairs)[: round(parents * nodes)]] = True
    return graph


def _weights(rng: Generator, graph: np.ndarray, low: float, high: float) -> np.ndarray:
    return graph * rng.uniform(low, high, graph.shape) * rng.choice([-1, 1], graph.shape)


def _stable(matrices: np.ndarray) -> np.ndarray:
    """Scale the matrices of an autoregression down until its spectral radius is below 0.97."""
    lags, nodes, _ = matrices.shape
    companion = np.eye(lags * nodes, k=-nodes)
    while True:
        companion[:nodes] = np.hstack(list(matrices))
        if np.abs(np.linalg.eigvals(companion)).max() < 0.97:
            return matrices
        matrices = 0.95 * matrices


def _autoregress(matrices: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """Run an autoregression on the given shocks, and drop its first 100 steps."""
    series = shocks.copy()
    for t in range(len(matrices), len(series)):
        series[t] += sum(series[t - lag] @ matrix.T for lag, matrix in enumerate(matrices, 1))
    return series[100:]


def _gene_network(rng: Generator, graph: np.ndarray) -> Step:
    """The velocity of expression levels, where each regulator activates or represses."""
    weights, decay = _weights(rng, graph, 2, 5), rng.uniform(0.5, 1.5, len(graph))
    half = rng.uniform(0.3, 0.6, len(graph))

    def velocity(x: np.ndarray) -> np.ndarray:
        bound = x**2 / (x**2 + half**2)
        return decay * (1 / (1 + np.exp((0.5 - bound) @ weights.T)) - x)

    return velocity


def _integrate(velocity: Step, start: np.ndarray, steps: int, interval: float) -> np.ndarray:
    """Return ``steps`` samples from ``start`` on, with five Euler steps between two of them."""
    course = [start]
    for _ in range(5 * (steps - 1)):
        course.append(course[-1] + interval / 5 * velocity(course[-1]))
    return np.stack(course[::5])


def _measured(rng: Generator, values: np.ndarray, error: float) -> np.ndarray:
    return values + rng.normal(scale=error, size=values.shape)
