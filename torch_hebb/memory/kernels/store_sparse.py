"""Sequential energy-saving storage in compressed rows, one neuron at a time and in place.

A neuron first lists, for each pattern, its plastic synapses whose input fires. A step then touches
only those. In ±1 coding the silent inputs matter too, but they all change alike: that change is
kept as one number, ``common``, and is added to each plastic synapse's ``own`` part at the end.
"""

import numpy as np

from torch_hebb.kernels.jit import kernel
from torch_hebb.kernels.lanes import lowest_bit
from torch_hebb.memory.kernels.constants import DIVERGED, LEARNING, SETTLED, RuleConstants


def pack_by_input(firing: np.ndarray) -> np.ndarray:
    """Turn ``(patterns, inputs)`` bools into ``(words, inputs)``, with a bit for each pattern."""
    words = np.zeros((-(-len(firing) // 64), firing.shape[1]), np.uint64)
    for mu, flags in enumerate(firing):
        words[mu // 64] |= flags * np.uint64(1 << mu % 64)
    return words.view(np.int64)


@kernel(error_model="numpy")
def learn(
    weight: np.ndarray,
    row_pointers: np.ndarray,
    columns: np.ndarray,
    plastic: np.ndarray,
    words: np.ndarray,
    targets: np.ndarray,
    constants: RuleConstants,
    status: np.ndarray,
    first: int,
    last: int,
    cycles: int,
) -> None:
    """Run up to ``cycles`` more cycles for the neurons ``first:last`` that are still learning.

    ``words`` comes from :func:`pack_by_input`; ``targets`` is ``(neurons, count)``.
    Indices are unsigned, which spares every access a test for counting from the end.
    """
    count, silent, widest = targets.shape[1], constants.silent, 0
    for i in range(first, last):
        widest = max(widest, row_pointers[i + 1] - row_pointers[i])
    active = np.empty((count, widest | 16), np.uint32)  # never a stride at which rows collide
    sizes, fixed = np.empty(count, np.uint32), np.empty(count, np.float64)
    own, gathered = np.empty(widest, np.float64), np.empty(widest, np.int64)

    for i in range(first, last):
        if status[i] != LEARNING:
            continue
        start, width = row_pointers[i], row_pointers[i + 1] - row_pointers[i]
        for mu in range(count):
            sizes[mu] = fixed[mu] = 0
        total = movable = common = 0.0
        for k in range(width):
            own[k] = weight[start + k]
            total, movable = total + own[k], movable + (plastic[start + k] != 0)
        for word in range(len(words)):
            for k in range(width):  # a loop of its own, so that its cache misses overlap
                gathered[k] = words[word, np.uint32(columns[start + k])]
            for k in range(width):
                bits, learns = gathered[k], plastic[start + k]
                while bits:
                    pattern = np.uint64(64 * word + lowest_bit(bits))
                    if learns:
                        active[pattern, sizes[pattern]] = k
                        sizes[pattern] += 1
                    else:
                        fixed[pattern] += own[k]
                    bits &= bits - 1

        for _ in range(cycles):
            errors = 0.0
            for mu in range(count):
                size = np.int64(sizes[mu])
                plastic_count = movable if silent else size
                firing = _sum_at(own, active, mu, size) + common * size + fixed[mu]
                spin = 1.0 if targets[i, mu] else -1.0
                drive = (1 - silent) * firing + silent * total - constants.threshold[i]
                shortfall = constants.margin - spin * drive
                if plastic_count == 0 or (constants.rectify and shortfall <= 0):
                    continue
                errors += shortfall * shortfall
                step = (
                    shortfall
                    * spin
                    * constants.gain[i]
                    / (plastic_count if constants.non_local else 1.0)
                )
                common += silent * step
                total += step * (size + silent * (movable - size))
                for n in range(size):
                    own[active[mu, n]] += (1 - silent) * step
            if not errors < constants.diverged:
                status[i] = DIVERGED
                return
            if errors <= constants.settled[i]:
                status[i] = SETTLED
                break
        for k in range(width):
            weight[start + k] = own[k] + common * (plastic[start + k] != 0)


@kernel(inline="always")
def _sum_at(values: np.ndarray, lists: np.ndarray, row: int, size: np.int64) -> float:
    """Sum the listed values in four parts, so that no addition waits for the one before it."""
    a = b = c = d = 0.0
    for n in range(size // 4):
        a, b = a + values[lists[row, 4 * n]], b + values[lists[row, 4 * n + 1]]
        c, d = c + values[lists[row, 4 * n + 2]], d + values[lists[row, 4 * n + 3]]
    for n in range(size - size % 4, size):
        a += values[lists[row, n]]
    return a + b + c + d
