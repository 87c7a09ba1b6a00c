"""The guesses of a small :class:`Choice`, as compiled loops."""

import math

import numpy as np

from torch_hebb.kernels.jit import IN_PLACE, VECTORIZED, kernel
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
    neurons, total, allowed = len(drive), 0.0, 0
    _softmax(drive, 1.0, beliefs)
    _softmax(drive, sharpness, row)
    for i in range(neurons):
        if len(shares):
            gain = max(1 / (neurons * shares[i] + FLOOR) - 1, 0) * (2 - 1 / sharpness)
            row[i] += max(beliefs[i] - shares[i], 0) * gain
        total, allowed = total + row[i], allowed + (drive[i] > -np.inf)
    for i in range(neurons):
        row[i] = (1 - exploration) * row[i] / total + exploration / allowed * (drive[i] > -np.inf)


@kernel(**VECTORIZED)
def weigh(drive: Array, sharpness: float, exploration: float, shares: Array, out: Array) -> bool:
    """Fill ``out`` as :meth:`Policy.chances` does, and return whether that is finite."""
    beliefs = np.empty(drive.shape[1], np.float32)
    for sample in range(len(drive)):
        _chances(drive[sample], sharpness, exploration, shares, beliefs, out[sample])
    return math.isfinite(out.sum())


@kernel(**VECTORIZED)
def judge(
    drive: Array,
    sharpness: float,
    exploration: float,
    shares: Array,
    chosen: Array,
    signal: Array,
    signed: bool,
    terms: tuple[float, float, float, float],
) -> tuple[Array, float, Array]:
    """Return δ g and Σ δ² of some guesses, and what :func:`outcomes_of` gives for them.

    ``signal`` has one value, or one for each sample.
    """
    power, (lowest, highest, gain, loss) = 0.0, terms
    credit, chances = np.empty_like(drive), np.empty(drive.shape[1], np.float32)
    outcome = np.zeros(USUAL + len(chances))
    outcome[LOWEST], outcome[HIGHEST], outcome[SAMPLES] = signal.min(), signal.max(), len(drive)
    for sample in range(len(drive)):
        row, guess, value = credit[sample], chosen[sample], signal[sample % len(signal)]
        _chances(drive[sample], sharpness, exploration, shares, row, chances)
        inverse = own = expected = answers = 0.0
        rest = 1e-300  # 1 − p, which stays exact when the guess is nearly certain
        for i in range(len(row)):
            outcome[USUAL + i] += row[i]
            expected, rest = expected + guess[i] * row[i], rest + (1 - guess[i]) * row[i]
            if chances[i] > 1e-30:
                answers, inverse = answers + 1, inverse + 1 / chances[i]
                own += guess[i] / chances[i]
        reward, count = min(max(value, lowest), highest), own / inverse
        share, doubt = (reward - lowest) / (highest - lowest), expected * rest
        error = value * rest if signed else gain * share * rest - loss * (1 - share) * expected
        for i in range(len(row)):
            row[i] = error if guess[i] else -error * row[i] / rest
        power += error * error

        outcome[INFORMATION] += doubt / max(answers - 1, 1)
        weight, earned = 1 / inverse, count * reward
        spread = count**2 * ((share - expected) ** 2 + doubt)
        trial = weight, weight * answers, count, earned, earned * reward, count * expected, spread
        for field in range(len(trial)):
            outcome[TRIALS + field] += trial[field]
    return credit, power, outcome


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
