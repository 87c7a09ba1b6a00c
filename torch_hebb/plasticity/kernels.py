"""The normalization of a dense change in one compiled pass, while each row is in the cache."""

import numpy as np
from numpy.typing import NDArray

from torch_hebb.kernels.jit import kernel

Floats = NDArray[np.float32]


@kernel(fastmath={"reassoc", "contract"})  # so that the sums are vectorised; NaN is still kept
def normalize_rows(
    values: Floats,
    mask: NDArray[np.uint8],
    plastic: NDArray[np.uint8],
    inputs: Floats,
    bias: Floats,
    variance: Floats,
    learns: Floats,
    energy: float,
    share: float,
    size: float,
) -> None:
    """Turn ``values`` and ``bias`` into the change to write, and advance ``variance``.

    ``learns`` becomes 1 for a neuron with any plastic synapse, and else 0.
    """
    zero = np.float32(0)
    for i in range(len(values)):
        row, exists, may_move, b = values[i], mask[i], plastic[i], bias[i]
        squares = shift = count = zero
        for j in range(len(row)):
            movable = np.float32((exists[j] != 0) & (may_move[j] != 0))
            centred = (row[j] - b * inputs[j]) * movable
            row[j] = centred
            squares += centred * centred
            shift += centred * inputs[j]
            count += movable
        variance[i] += share * (squares + energy * b * b - variance[i])
        learns[i] = count > 0
        step = np.float32(size / np.sqrt(variance[i])) if variance[i] > 0 and count > 0 else zero
        for j in range(len(row)):
            row[j] *= step
        bias[i] = step * (energy * b - shift)
