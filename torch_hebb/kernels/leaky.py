"""The steps of a network of leaky tanh neurons, forward and backward in time."""

import math

import numpy as np

from torch_hebb.kernels.jit import kernel


@kernel(fastmath={"reassoc", "contract"})
def integrate(
    weights: np.ndarray,
    row_pointers: np.ndarray | None,
    columns: np.ndarray | None,
    current: np.ndarray,
    leak: np.ndarray,
    lengths: np.ndarray,
    start: np.ndarray,
    potentials: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Fill ``potentials`` and ``rates`` by x ← x + leak · (W tanh x + current − x).

    ``weights`` is flat: compressed rows if the indices are given, and otherwise the whole matrix.
    """
    trials, steps, neurons = current.shape
    for trial in range(trials):
        x, r = start[trial], np.tanh(start[trial])
        for t in range(steps):
            new_x, new_r = potentials[trial, t], rates[trial, t]
            if t >= lengths[trial]:
                new_x[:], new_r[:] = x, r
                continue
            for i in range(neurons):
                total = current[trial, t, i]
                if row_pointers is None or columns is None:
                    row = weights[i * neurons : (i + 1) * neurons]
                    for j in range(neurons):
                        total += row[j] * r[j]
                else:
                    first, last = np.uint64(row_pointers[i]), np.uint64(row_pointers[i + 1])
                    for entry in range(first, last):  # unsigned indices need no wrap-around
                        total += weights[entry] * r[np.uint32(columns[entry])]
                new_x[i] = x[i] + leak[i] * (total - x[i])
            for i in range(neurons):
                # In double precision this is as accurate as libm's tanh, and faster.
                new_r[i] = 1 - 2 / (math.exp(2 * np.float64(new_x[i])) + 1)
            x, r = new_x, new_r


@kernel()
def filter_back(credit: np.ndarray, leak: np.ndarray, lengths: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` with leak · Σ_{s ≥ t} (1 − leak)^(s − t) credit(s), and padding with zero."""
    trials, steps, neurons = credit.shape
    for trial in range(trials):
        pending = np.zeros(neurons, credit.dtype)
        for t in range(steps - 1, -1, -1):
            running = t < lengths[trial]
            for i in range(neurons):
                pending[i] += credit[trial, t, i]
                out[trial, t, i] = leak[i] * pending[i] if running else 0
                pending[i] -= out[trial, t, i]
