"""The compiled loops of the standardizer, and of action values on a sparse code."""

import numpy as np

from torch_hebb.kernels.jit import kernel

F = np.float32
TINY = F(1e-30)
"""A trace below this is set to zero, as denormal numbers are very slow to multiply."""

REORDER = {"reassoc", "contract"}
"""Lets sums be vectorized, and keeps NaN and infinity as they are."""


@kernel(error_model="numpy")
def standardize(
    values: np.ndarray, vector: np.ndarray, z: np.ndarray, wild: float, clip: float
) -> bool:
    """Count a vector and standardize it into ``z``. If it may be wild, only return False."""
    count, mean, variance, constant, changes = values[0], values[1], values[2], values[3], values[4]
    found = 0
    for j in range(len(z)):
        found += (variance[j] > 0) & (abs(vector[j] - mean[j]) > wild * np.sqrt(variance[j]))
        found += (changes[j] < 2) & (vector[j] != constant[j])
    if found:
        return False
    for j in range(len(z)):
        count[j] += 1
        deviation = vector[j] - mean[j]
        mean[j] += deviation / count[j]
        variance[j] += (deviation * (vector[j] - mean[j]) - variance[j]) / count[j]
        score = (vector[j] - mean[j]) / np.sqrt(variance[j]) if variance[j] > 0 else 0.0
        z[j] = min(max(score, -clip), clip)
    return True


@kernel(fastmath=REORDER)
def nearest(
    weight: np.ndarray, threshold: np.ndarray, x: np.ndarray, drive: np.ndarray, count: int
) -> np.ndarray:
    """Return the ``count`` neurons of greatest drive. ``weight`` is ``(in, out)``."""
    drive[:] = 0
    for j in range(len(x)):
        row, value = weight[j], F(x[j])
        for i in range(len(drive)):
            drive[i] += row[i] * value
    best, places = np.full(count, -np.inf, F), np.zeros(count, np.int64)
    for i in range(len(drive)):
        value = drive[i] - threshold[i]
        if value > best[count - 1]:
            rank = count - 1
            while rank and value > best[rank - 1]:
                best[rank], places[rank] = best[rank - 1], places[rank - 1]
                rank -= 1
            best[rank], places[rank] = value, i
    return places


@kernel()
def sum_active(values: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Return each row's sum over the active columns."""
    sums = np.zeros(len(values))
    for i in range(len(values)):
        for j in active:
            sums[i] += values[i, j]
    return sums


@kernel()
def mark(trace: np.ndarray, decay: float, active: np.ndarray, output: int, amount: float) -> None:
    """Fade all traces, and add to those of one output's active synapses."""
    flat = trace.reshape(-1)
    for k in range(len(flat)):
        faded = flat[k] * F(decay)
        flat[k] = faded if abs(faded) > TINY else F(0)
    for j in active:
        trace[output, j] += F(amount)


@kernel()
def add_scaled(weight: np.ndarray, trace: np.ndarray, signal: float) -> None:
    weights, traces = weight.reshape(-1), trace.reshape(-1)
    for k in range(len(weights)):
        weights[k] += traces[k] * F(signal)
