"""Credit assignment in a small chain, as compiled loops. Nothing here checks bounds."""

import math

import numpy as np

from torch_hebb.kernels.jit import VECTORIZED, kernel
from torch_hebb.plasticity.kernels import combine, summarize
from torch_hebb.synapses.request import INPUTS

Array = np.ndarray
Terms = tuple[float, float, float, float]
F = np.float32


@kernel(**VECTORIZED)
def judge(
    drive: Array, chosen: Array, signal: Array, signed: bool, terms: Terms, credit: Array
) -> float:
    """Fill ``credit`` with δ g of a choice, and return Σ δ².

    ``signal`` has one value, or one for each sample.
    """
    power, (lowest, highest, gain, loss) = 0.0, terms
    for sample in range(len(drive)):
        row, top, picked, rest = credit[sample], drive[sample].max(), 0.0, 1e-300
        for i in range(len(row)):
            row[i] = math.exp(drive[sample, i] - top)
            picked += row[i] * chosen[sample, i]
            rest += row[i] * (1 - chosen[sample, i])
        value, expected = signal[sample % len(signal)], picked / (picked + rest)
        error = value * (1 - expected)
        if not signed:
            value = min(max((value - lowest) / (highest - lowest), 0.0), 1.0)
            error = gain * value * (1 - expected) - loss * (1 - value) * expected
        for i in range(len(row)):
            row[i] = error if chosen[sample, i] else -error * row[i] / rest
        power += error * error
    return power


@kernel(**VECTORIZED)
def pass_layer(
    credit: Array,
    rectified: Array | None,
    pre: Array,
    feedback: Array | None,
    mask: Array,
    rate: float,
    scale: float,
    power: float,
) -> tuple[float, Array, Array]:
    """Turn a layer's credit into its modulator, in place, and send that down its feedback.

    ``rectified`` is the output of a ReLU on the layer, if it has one.

    Returns:
        What :func:`summarize` gives, its sums, and the credit of the layer's input.
    """
    (samples, neurons), inputs = credit.shape, pre.shape[1]
    if rectified is not None:
        for sample in range(samples):
            for i in range(neurons):
                credit[sample, i] = credit[sample, i] if rectified[sample, i] > 0 else F(0)
    sums, heard = np.zeros(neurons + INPUTS + inputs, F), np.empty_like(pre)
    if feedback is not None:
        conducting, scratch = np.empty_like(feedback), np.empty(neurons, np.uint64)
        for i in range(neurons):
            for j in range(inputs):
                weight = feedback[i, j]
                conducting[i, j] = weight if mask[i, j] else F(0)
        for sample in range(samples):
            combine(credit[sample], 1.0, conducting, scratch, heard[sample])
    return summarize(credit, pre, rate, scale, power, sums), sums, heard
