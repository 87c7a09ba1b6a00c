"""The guesses of a :class:`Choice`, as compiled loops over the answers, which vectorize."""

import math
from typing import Any

import numpy as np

from torch_hebb.kernels.jit import IN_PLACE, VECTORIZED, kernel
from torch_hebb.nn.outcomes import HIGHEST, INFORMATION, LOWEST, SAMPLES, TRIALS, USUAL
from torch_hebb.nn.rare import FLOOR

Array = np.ndarray
F: Any = np.float32


@kernel(**IN_PLACE, forceinline=True)
def _exp(x: np.float32) -> np.float32:
    """Return e^x = 2^k e^r for x ≤ 0, or 0 below the normal floats. A call would not vectorize."""
    t = max(x, F(-87)) * F(1 / math.log(2))
    k = np.floor(t + F(0.5))
    r = (t - k) * F(math.log(2))
    series = F(1 / 24) + r * (F(1 / 120) + r * (F(1 / 720) + r * F(1 / 5040)))
    series = F(1) + r * (F(1) + r * (F(1 / 2) + r * (F(1 / 6) + r * series)))
    power = np.int32(np.int32(k) + 127 << 23).view(F)
    return F(0) if x < F(-87) else series * power


@kernel(fastmath={"nnan", "nsz"})
def _largest(values: Array) -> np.float32:
    top = values[0]
    for i in range(len(values)):
        top = max(top, values[i])
    return top


@kernel(**IN_PLACE)
def _chances(
    drive: Array, sharpness: float, exploration: float, shares: Array, beliefs: Array, row: Array
) -> bool:
    """Fill ``beliefs`` with p and ``row`` with the chances, and return whether they are finite."""
    top, neurons, mass, sharp_mass, allowed = _largest(drive), len(drive), F(0), F(0), F(0)
    for i in range(neurons):
        beliefs[i], row[i] = _exp(drive[i] - top), _exp(F(sharpness) * (drive[i] - top))
        mass, sharp_mass = mass + beliefs[i], sharp_mass + row[i]
        allowed += F(drive[i] > -np.inf)
    for i in range(neurons):
        beliefs[i], row[i] = beliefs[i] / mass, row[i] / sharp_mass
    total, boost = F(1), F(2 - 1 / sharpness)
    for i in range(len(shares)):
        gain = max(F(1) / (F(neurons) * shares[i] + F(FLOOR)) - F(1), F(0)) * boost
        favour = max(beliefs[i] - shares[i], F(0)) * gain
        row[i], total = row[i] + favour, total + favour
    kept, floor = F(1 - exploration) / total, F(exploration) / allowed
    for i in range(neurons):
        row[i] = kept * row[i] + floor * F(drive[i] > -np.inf)
    return math.isfinite(mass) and mass > 0


@kernel(**VECTORIZED)
def weigh(drive: Array, sharpness: float, exploration: float, shares: Array, out: Array) -> bool:
    """Fill ``out`` as :meth:`Policy.chances` does, and return whether that is finite."""
    beliefs, finite = np.empty(drive.shape[1], F), True
    for sample in range(len(drive)):
        finite &= _chances(drive[sample], sharpness, exploration, shares, beliefs, out[sample])
    return finite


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
) -> tuple[Array, Array, float, Array]:
    """Return δ, δ g and Σ δ² of some guesses, and what :func:`outcomes_of` gives for them.

    ``signal`` has one value, or one for each sample.
    """
    power, (lowest, highest, gain, loss) = 0.0, terms
    credit, chances = np.empty_like(drive), np.empty(drive.shape[1], np.float32)
    errors, outcome = np.empty(len(drive), F), np.zeros(USUAL + len(chances))
    usual = outcome[USUAL:]
    outcome[LOWEST], outcome[HIGHEST], outcome[SAMPLES] = signal.min(), signal.max(), len(drive)
    for sample in range(len(drive)):
        row, guess, value = credit[sample], chosen[sample], signal[sample % len(signal)]
        _chances(drive[sample], sharpness, exploration, shares, row, chances)
        inverse, own, expected, answers = 0.0, F(0), F(0), F(0)
        rest = 1e-200  # 1 − p, which stays exact when the guess is nearly certain
        for i in range(len(row)):
            reciprocal = F(1) / chances[i] if chances[i] > F(1e-30) else F(0)
            usual[i] += row[i]
            expected, rest = expected + guess[i] * row[i], rest + (F(1) - guess[i]) * row[i]
            inverse, own = inverse + reciprocal, own + guess[i] * reciprocal
            answers += F(reciprocal > 0)
        reward, count = min(max(value, lowest), highest), own / inverse
        share, doubt = (reward - lowest) / (highest - lowest), expected * rest
        error = value * rest if signed else gain * share * rest - loss * (1 - share) * expected
        others = -error / rest
        for i in range(len(row)):
            row[i] = error if guess[i] else others * row[i]
        errors[sample], power = error, power + error * error

        outcome[INFORMATION] += doubt / max(answers - 1, 1)
        weight, earned = 1 / inverse, count * reward
        spread = count**2 * ((share - expected) ** 2 + doubt)
        trial = weight, weight * answers, count, earned, earned * reward, count * expected, spread
        for field in range(len(trial)):
            outcome[TRIALS + field] += trial[field]
    return errors, credit, power, outcome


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
