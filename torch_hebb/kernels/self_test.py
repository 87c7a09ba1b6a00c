"""A tiny kernel that shows whether Numba can compile and run vector code on this machine."""

import numpy as np

from torch_hebb.kernels.jit import kernel
from torch_hebb.kernels.lanes import LANES, load, store


@kernel()
def _double(values: np.ndarray) -> None:
    store(values, 0, 2 * load(values, 0))


def run() -> None:
    """Raise an exception unless the kernel compiles and gives the right answer."""
    values = np.arange(LANES, dtype=np.float32)
    _double(values)
    if not np.array_equal(values, 2 * np.arange(LANES)):
        raise RuntimeError("a compiled loop gave a wrong result")
