"""Simulated time series: some whose causal graph is known, and those that test reservoirs."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_number

_TRANSIENT, _LONG_TRANSIENT = 100, 500  # steps that are dropped, so that the start is forgotten
_SUBSTEPS = 10  # Euler steps in one unit of time


class System(NamedTuple):
    """A series, ``(time, nodes)``, and which links made it: bool, ``[effect, cause]``."""

    series: Tensor
    graph: Tensor


def autoregression(
    num_nodes: int = 10,
    steps: int = 1000,
    *,
    density: float = 0.2,
    persistence: float = 0.5,
    seed: int = 0,
) -> System:
    """Simulate x(t) = A x(t − 1) + white noise, for a random A that is scaled down until stable.

    Args:
        num_nodes: The number of variables.
        steps: The length of the series.
        density: The share of pairs that are linked, with either sign and a size of 0.15 to 0.5.
        persistence: The diagonal of A.
        seed: The seed of the graph and the noise.
    """
    n, steps = check_count("num_nodes", num_nodes, least=2), check_count("steps", steps)
    generator = np.random.default_rng(seed)
    pairs = np.flatnonzero(~np.eye(n, dtype=bool))
    count = round(check_number("density", density, 0, 1) * len(pairs))
    links = np.zeros((n, n))
    sizes = generator.uniform(0.15, 0.5, count) * generator.choice([-1, 1], count)
    links.flat[generator.permutation(pairs)[:count]] = sizes
    matrix = links + check_number("persistence", persistence, -1, 1) * np.eye(n)
    matrix /= max(np.abs(np.linalg.eigvals(matrix)).max() / 0.95, 1)
    series = generator.normal(size=(_TRANSIENT + steps, n))
    for t in range(1, len(series)):
        series[t] += matrix @ series[t - 1]
    return System(torch.from_numpy(series[_TRANSIENT:]), torch.from_numpy(links != 0))


def lorenz96(
    num_nodes: int = 10,
    steps: int = 1000,
    *,
    forcing: float = 10.0,
    interval: float = 0.05,
    noise: float = 0.1,
    seed: int = 0,
) -> System:
    """Simulate Lorenz's chaotic ring, ẋ_i = (x_{i+1} − x_{i−2}) x_{i−1} − x_i + F.

    Args:
        num_nodes: The number of variables.
        steps: The length of the series.
        forcing: The constant forcing F.
        interval: The time between two samples.
        noise: The standard deviation of the measurement error.
        seed: The seed of the first state and the noise.
    """
    from scipy.integrate import solve_ivp

    n, steps = check_count("num_nodes", num_nodes, least=4), check_count("steps", steps)
    generator = np.random.default_rng(seed)
    node = np.arange(n)
    causes = np.stack([(node + 1) % n, node - 2, node - 1])

    def velocity(_: float, x: np.ndarray) -> np.ndarray:
        ahead, second, behind = x[causes]
        return (ahead - second) * behind - x + forcing

    times = 5 + check_number("interval", interval, 1e-6) * np.arange(steps)  # chaotic by time 5
    path = solve_ivp(velocity, (0, times[-1]), generator.normal(size=n), t_eval=times, rtol=1e-5)
    series = path.y.T + generator.normal(scale=noise, size=(steps, n))
    graph = np.zeros((n, n), dtype=bool)
    graph[node, causes] = True
    return System(torch.from_numpy(series), torch.from_numpy(graph))


def mackey_glass(steps: int, *, delay: int = 17, seed: int = 0) -> Tensor:
    """The Mackey-Glass series, which is chaotic from a delay of 17, at unit intervals of time.

        dx/dt = 0.2 x(t − delay) / (1 + x(t − delay)¹⁰) − 0.1 x(t)

    Args:
        steps: The length of the series, which has shape ``(steps,)``.
        delay: The delay of the feedback.
        seed: Fixes the history from which the series starts.
    """
    lag = check_count("delay", delay) * _SUBSTEPS
    x = np.random.default_rng(seed).uniform(0.5, 1.3, delay + 1).repeat(_SUBSTEPS).tolist()
    for _ in range((_LONG_TRANSIENT + check_count("steps", steps)) * _SUBSTEPS):
        past = x[-1 - lag]
        x.append(x[-1] + (0.2 * past / (1 + past**10) - 0.1 * x[-1]) / _SUBSTEPS)
    return torch.tensor(x[-steps * _SUBSTEPS :: _SUBSTEPS])


def narma(steps: int, *, seed: int = 0) -> tuple[Tensor, Tensor]:
    """The input u and the output y of the tenth-order NARMA system, each of shape ``(steps,)``.

        y(t) = tanh(0.3 y(t − 1) + 0.05 y(t − 1) Σ_{k=1..10} y(t − k) + 1.5 u(t − 9) u(t) + 0.1)

    The input is uniform in [0, 0.5]. Without the tanh, some inputs make the system diverge.

    Args:
        steps: The length of the series.
        seed: Fixes the input.
    """
    u = np.random.default_rng(seed).uniform(0, 0.5, _LONG_TRANSIENT + check_count("steps", steps))
    y = np.zeros_like(u)
    for t in range(10, len(u)):
        memory = y[t - 1] * (0.3 + 0.05 * y[t - 10 : t].sum())
        y[t] = np.tanh(memory + 1.5 * u[t - 9] * u[t] + 0.1)
    return torch.tensor(u[_LONG_TRANSIENT:].tolist()), torch.tensor(y[_LONG_TRANSIENT:].tolist())
