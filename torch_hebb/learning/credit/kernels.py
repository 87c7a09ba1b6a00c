"""What the normalized three-factor rule asks of one dense layer, in a single compiled call."""

import math

import numpy as np

from torch_hebb.kernels.jit import kernel
from torch_hebb.plasticity.kernels import neuron_steps


@kernel(fastmath={"reassoc"})
def propose(
    values: np.ndarray,
    pre: np.ndarray,
    post: np.ndarray,
    mask: np.ndarray,
    plastic: np.ndarray,
    threshold: np.ndarray,
    scalars: np.ndarray,
    mean_input: np.ndarray,
    variance: np.ndarray,
    settings: tuple[float, float, float, float, float],
) -> tuple[float, tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """Work out an update from ``values``, which is postᵀ pre and is used up.

    The settings are the rule's rate, decay and window, Σ δ², and what multiplies the rate.

    Returns:
        A size that is finite only if all results are; the arguments of ``move`` after the weights;
        and the new thresholds, scalars, mean inputs and variances.
    """
    rate, decay, window, power, scale = settings
    count = (1 - 1 / window) * scalars[0] + 1
    inputs, bias, energy = np.zeros_like(mean_input), np.zeros_like(variance), 0.0
    for row in range(len(pre)):
        for j in range(len(inputs)):
            inputs[j] += pre[row, j]
            energy += pre[row, j] * pre[row, j]
        for i in range(len(bias)):
            bias[i] += post[row, i]
    values *= np.float32(scale * rate)
    bias *= np.float32(scale * rate)
    mean_power = scalars[1] + (scale**2 * power - scalars[1]) / count
    mean_energy = scalars[2] + (energy / pre.size - scalars[2]) / count
    for j in range(len(inputs)):
        inputs[j] = mean_input[j] + (inputs[j] / len(pre) - mean_input[j]) / count

    length, lost = rate * math.sqrt(mean_power), -math.expm1(-decay * scale * power)
    found = neuron_steps(
        values, bias, inputs, mask, plastic, variance, mean_energy, 1 / count, length, lost
    )
    new_variance, steps, decays, new_threshold = found[0], found[1], found[2], found[3]
    size = mean_power + mean_energy
    for i in range(len(bias)):
        new_threshold[i] = threshold[i] - (new_threshold[i] + decays[i] * threshold[i])
        size += abs(new_threshold[i]) + new_variance[i] + steps[i]
    new_scalars = np.empty_like(scalars)
    new_scalars[0], new_scalars[1], new_scalars[2] = count, mean_power, mean_energy
    change = values, bias, inputs, mask, plastic, steps, decays
    return size, change, (new_threshold, new_scalars, inputs, new_variance)
