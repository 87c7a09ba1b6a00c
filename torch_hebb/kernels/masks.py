"""One pass over a flat array of integers and a mask of bytes, with no temporary array."""

import numpy as np
from numpy.typing import NDArray

from torch_hebb.kernels.jit import kernel


@kernel()
def strays(bits: NDArray[np.signedinteger], mask: NDArray[np.int8]) -> bool:
    """Whether any bit is set outside the mask."""
    narrow = bits.dtype.type  # Numba would widen to 64 bits, and fit fewer in a vector
    found = narrow(0)
    for i in range(len(bits)):
        found = narrow(found | (bits[i] if mask[i] == 0 else narrow(0)))
    return bool(found)


@kernel()
def clear(bits: NDArray[np.signedinteger], mask: NDArray[np.int8]) -> None:
    """Write zero outside the mask."""
    for i in range(len(bits)):
        bits[i] *= np.int8(mask[i] != 0)
