"""The two compiled passes of a normalized update: one that only reads, and one that writes."""

import numpy as np
from numpy.typing import NDArray

from torch_hebb.kernels.jit import kernel

Floats = NDArray[np.float32]
Flags = NDArray[np.uint8]


@kernel(fastmath={"reassoc"})  # so that the sums are vectorised; NaN is still kept
def neuron_steps(
    values: Floats,
    bias: Floats,
    inputs: Floats,
    mask: Flags,
    plastic: Flags,
    variance: Floats,
    energy: float,
    share: float,
    size: float,
    decay: float,
) -> Floats:
    """Return four rows: each neuron's new variance, its step, its decay and its change of bias."""
    results = np.zeros((4, len(values)), np.float32)
    for i in range(len(values)):
        row, exists, may_move, b = values[i], mask[i], plastic[i], bias[i]
        squares = shift = count = np.float32(0)
        for j in range(len(row)):
            movable = np.float32((exists[j] != 0) & (may_move[j] != 0))
            centred = (row[j] - b * inputs[j]) * movable
            squares += centred * centred
            shift += centred * inputs[j]
            count += movable
        results[0, i] = variance[i] + share * (squares + energy * b * b - variance[i])
        if count:
            step = size / np.sqrt(results[0, i]) if results[0, i] > 0 else 0.0
            results[1, i], results[2, i], results[3, i] = step, decay, step * (energy * b - shift)
    return results


@kernel()
def move(
    weight: Floats,
    values: Floats,
    bias: Floats,
    inputs: Floats,
    mask: Flags,
    plastic: Flags,
    steps: Floats,
    decays: Floats,
) -> None:
    """Add the centred and scaled change to the plastic weights, and clear the absent ones."""
    for i in range(len(weight)):
        weights, row, exists, may_move = weight[i], values[i], mask[i], plastic[i]
        b, step, decay = bias[i], steps[i], decays[i]
        for j in range(len(row)):
            change = (row[j] - b * inputs[j]) * step - decay * weights[j]
            moved = weights[j] + change * np.float32(may_move[j] != 0)
            weights[j] = moved if exists[j] else np.float32(0)
