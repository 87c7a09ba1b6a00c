"""A few winners in each of many rows, as in a convolution, where ``topk`` would dominate."""

import numpy as np
from numpy.typing import NDArray

from torch_hebb.kernels.jit import kernel

LEAST, GREATEST = np.int32(-(2**31)), np.int32(2**31 - 1)
INFINITY = np.int32(0x7F800000)  # its bits in float32; those of NaN are greater


@kernel()
def mark_winners(bits: NDArray[np.int32], k: int, floor: int, out: NDArray[np.float32]) -> bool:
    """Write 1 for the ``k`` greatest values of each row that exceed ``floor``, and 0 elsewhere.

    The values and ``floor`` are the bits of float32 numbers. As integers, their maximum is
    vectorised with no need for fast-math. Of equal values, the first wins.

    Returns:
        Whether all values were finite. If not, ``out`` is incomplete.
    """
    rows, width = bits.shape
    keys, least = np.empty(width, np.int32), _ordered(np.int32(floor))
    for row in range(rows):
        largest = np.int32(0)
        for i in range(width):
            keys[i] = _ordered(bits[row, i])
            largest = max(largest, np.int32(bits[row, i] & GREATEST))
        if largest >= INFINITY:
            return False
        # Step down through the distinct values, to the first that does not win.
        bar = GREATEST
        for _ in range(k + 1):
            bar = _greatest_below(keys, bar)
            if bar <= least:
                bar = least
                break
        winners = np.int32(0)
        for i in range(width):
            out[row, i] = np.float32(keys[i] > bar)
            winners = np.int32(winners + (keys[i] > bar))
        for _ in range(winners - k):  # equal values let too many through
            last = -1
            for i in range(width):
                if out[row, i] and (last < 0 or keys[i] <= keys[last]):
                    last = i
            out[row, last] = 0
    return True


@kernel(inline="always")
def _ordered(bits: np.int32) -> np.int32:
    """An integer that sorts as the float with these bits does."""
    return np.int32(-(bits & GREATEST)) if bits < 0 else bits


@kernel(inline="always")
def _greatest_below(keys: NDArray[np.int32], bar: np.int32) -> np.int32:
    best = LEAST
    for i in range(len(keys)):
        best = max(best, keys[i] if keys[i] < bar else LEAST)
    return best
