"""The potentials of a sparse memory for two-valued states, 64 cues to a pass over the synapses.

A neuron's states in all 64 are the bits of one word, so the states of 100,000 neurons fit the
cache, where as floats they would be fetched from memory for every synapse.
"""

import numpy as np

from torch_hebb.kernels.jit import kernel
from torch_hebb.kernels.lanes import LANES, fill, store, where

CUES = 4 * LANES


def pack(firing: np.ndarray) -> np.ndarray:
    """Turn ``(up to CUES, neurons)`` bools into ``(neurons, 4)``, with a bit for each lane."""
    words = np.zeros((4, firing.shape[1]), np.uint16)
    for cue, flags in enumerate(firing):
        words[cue // LANES] |= flags * np.uint16(1 << cue % LANES)
    return np.ascontiguousarray(words.T)


@kernel()
def compute_potentials(
    weight: np.ndarray,
    row_pointers: np.ndarray,
    columns: np.ndarray,
    words: np.ndarray,
    firing: float,
    silent: float,
    potential: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Fill ``potential[:, first:last]``, for inputs whose two values are as given."""
    sums = np.empty(CUES, weight.dtype)
    high, low = fill(weight, firing), fill(weight, silent)
    for i in range(first, last):
        a = b = c = d = fill(weight, 0)
        for entry in range(np.uint64(row_pointers[i]), np.uint64(row_pointers[i + 1])):
            j, w = np.uint32(columns[entry]), weight[entry]
            a, b = a + w * where(words[j, 0], high, low), b + w * where(words[j, 1], high, low)
            c, d = c + w * where(words[j, 2], high, low), d + w * where(words[j, 3], high, low)
        store(sums, 0, a)
        store(sums, LANES, b)
        store(sums, 2 * LANES, c)
        store(sums, 3 * LANES, d)
        for cue in range(len(potential)):
            potential[cue, i] = sums[cue]
