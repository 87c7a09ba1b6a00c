"""The guesses of a small :class:`Choice`, as compiled loops."""

import math

import numpy as np

from torch_hebb.kernels.jit import IN_PLACE, kernel
from torch_hebb.nn.outcomes import HIGHEST, INFORMATION, LOWEST, SAMPLES, TRIALS, USUAL
from torch_hebb.nn.rare import FLOOR

Array = np.ndarray


@kernel(**IN_PLACE)
def _softmax(drive: Array, sharpness: float, result: Array) -> None:
    top, total = drive[0], 0.0
    for i in range(len(drive)):
        top = max(top, drive[i])
    for i in range(len(drive)):
        result[i] = math.exp(np.float32(sharpness) * (drive[i] - top))
        total += result[i]
    for i in range(len(drive)):
        result[i] /= total


@kernel(**IN_PLACE)
def _chances(
    drive: Array, sharpness: float, exploration: float, shares: Array, beliefs: Array, row: Array
) -> None:
    neurons, total = len(drive), 0.0
    _softmax(drive, 1.0, beliefs)
    _softmax(drive, sharpness, row)
    for i in range(neurons):
        if len(shares):
            gain = max(1 / (neurons * shares[i] + FLOOR) - 1, 0) * (2 - 1 / sharpness)
            row[i] += max(beliefs[i] - shares[i], 0) * gain
        total += row[i]
    for i in range(neurons):
        row[i] = (1 - exploration) * row[i] / total + exploration / neurons


@kernel()
def weigh(drive: Array, sharpness: float, exploration: float, shares: Array, out: Array) -> bool:
    """Fill ``out`` as :meth:`Policy.chances` does, and return whether the drive is finite."""
    if not np.isfinite(drive).all():
        return False
    beliefs = np.empty(drive.shape[1], np.float32)
    for sample in range(len(drive)):
        _chances(drive[sample], sharpness, exploration, shares, beliefs, out[sample])
    return True


@kernel()
def tally(
    drive: Array,
    sharpness: float,
    exploration: float,
    shares: Array,
    chosen: Array,
    rewards: Array,
    lowest: float,
    highest: float,
    outcome: Array,
) -> bool:
    """Fill ``outcome`` as :func:`outcomes_of` does, and return whether the drive is finite.

    ``rewards`` has one value, or one for each sample.
    """
    if not np.isfinite(drive).all():
        return False
    beliefs, chances = np.empty((2, drive.shape[1]), np.float32)
    outcome[LOWEST], outcome[HIGHEST], outcome[SAMPLES] = rewards.min(), rewards.max(), len(drive)
    for sample in range(len(drive)):
        _chances(drive[sample], sharpness, exploration, shares, beliefs, chances)
        inverse = own = expected = answers = 0.0
        for i in range(len(chances)):
            outcome[USUAL + i] += beliefs[i]
            expected += chosen[sample, i] * beliefs[i]
            if chances[i] > 1e-30:
                answers, inverse = answers + 1, inverse + 1 / chances[i]
                own += chosen[sample, i] / chances[i]
        reward, count = min(max(rewards[sample % len(rewards)], lowest), highest), own / inverse
        error, doubt = (reward - lowest) / (highest - lowest) - expected, expected * (1 - expected)
        outcome[INFORMATION] += doubt / max(answers - 1, 1)
        weight, earned, spread = 1 / inverse, count * reward, count**2 * (error**2 + doubt)
        trial = weight, weight * answers, count, earned, earned * reward, count * expected, spread
        for field in range(len(trial)):
            outcome[TRIALS + field] += trial[field]
    return True


@kernel(**IN_PLACE)
def pick(chances: np.ndarray, waits: np.ndarray) -> None:
    """Overwrite each row of chances with a one-hot row for the shortest wait over its chance."""
    for sample in range(len(chances)):
        row, best, most = chances[sample], 0, -1.0
        for i in range(len(row)):
            score = row[i] / waits[sample, i]
            if score > most:
                best, most = i, score
            row[i] = 0
        row[best] = 1
