"""The two standard series on which reservoirs are tested."""

import numpy as np
import torch
from torch import Tensor

from torch_hebb._checks import check_count

_TRANSIENT = 500  # steps that are dropped, so that the series forgets how it began
_SUBSTEPS = 10  # Euler steps in one unit of time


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
    for _ in range((_TRANSIENT + check_count("steps", steps)) * _SUBSTEPS):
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
    u = np.random.default_rng(seed).uniform(0, 0.5, _TRANSIENT + check_count("steps", steps))
    y = np.zeros_like(u)
    for t in range(10, len(u)):
        memory = y[t - 1] * (0.3 + 0.05 * y[t - 10 : t].sum())
        y[t] = np.tanh(memory + 1.5 * u[t - 9] * u[t] + 0.1)
    return torch.tensor(u[_TRANSIENT:].tolist()), torch.tensor(y[_TRANSIENT:].tolist())
