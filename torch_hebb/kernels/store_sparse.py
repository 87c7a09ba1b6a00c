"""Sequential energy-saving storage in compressed rows, one neuron at a time and in place.

A neuron first lists, for each pattern, its synapses whose input fires. A step then touches only
those. In ±1 coding the silent inputs matter too, but they all change alike: that change is kept
as one number, ``common``, and is added to each plastic synapse's ``own`` part at the end.
"""

import numpy as np

from torch_hebb.kernels.jit import kernel
from torch_hebb.kernels.lesson import DIVERGED, LEARNING, SETTLED, Lesson


def occasions(firing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From ``(patterns, inputs)`` bools to compressed rows: when each input fires."""
    pointers = np.zeros(firing.shape[1] + 1, np.uint64)
    np.cumsum(np.count_nonzero(firing, axis=0), out=pointers[1:], dtype=np.uint64)
    return pointers, (np.flatnonzero(firing.T) % len(firing)).astype(np.uint32)


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def learn(
    weight: np.ndarray,
    row_pointers: np.ndarray,
    columns: np.ndarray,
    plastic: np.ndarray,
    pointers: np.ndarray,
    patterns: np.ndarray,
    targets: np.ndarray,
    lesson: Lesson,
    status: np.ndarray,
    first: int,
    last: int,
    cycles: int,
) -> None:
    """Up to ``cycles`` more cycles for the neurons ``first:last`` that are learning.

    ``pointers`` and ``patterns`` come from :func:`occasions`; ``targets`` is ``(neurons, count)``.
    Indices are unsigned, which spares every access a test for counting from the end.
    """
    count, silent = targets.shape[1], lesson.silent
    gap, one = 1 - silent, np.uint64(1)
    ends, reaches = np.empty(count, np.uint64), np.empty(count, np.float64)

    for i in range(first, last):
        if status[i] != LEARNING:
            continue
        start, width = row_pointers[i], row_pointers[i + 1] - row_pointers[i]
        own, shares = np.empty(width, np.float64), np.empty(width, np.float64)
        total = whole_reach = 0.0
        for k in range(width):
            own[k], shares[k] = weight[start + k], plastic[start + k]
            total += own[k]
            whole_reach += shares[k]
        active = _list_active(columns[start : start + width], pointers, patterns, ends)
        begin = np.uint64(0)
        for mu in range(count):
            reaches[mu] = _sum_at(shares, active, begin, ends[mu])
            begin = ends[mu]

        common = 0.0
        for _ in range(cycles):
            errors, end = 0.0, np.uint64(0)
            for mu in range(count):
                begin, end = end, ends[mu]
                reach = whole_reach if silent else reaches[mu]
                firing = _sum_at(own, active, begin, end) + common * reaches[mu]
                spin = 1.0 if targets[i, mu] else -1.0
                drive = gap * firing + silent * total - lesson.threshold[i]
                shortfall = lesson.margin - spin * drive
                if reach == 0 or (lesson.rectify and shortfall <= 0):
                    continue
                errors += shortfall * shortfall
                step = shortfall * spin * lesson.gain[i] / (reach if lesson.exact else 1.0)
                common += silent * step
                total += step * (gap * reaches[mu] + silent * whole_reach)
                while begin < end:
                    own[active[begin]] += gap * step * shares[active[begin]]
                    begin += one
            if not errors < lesson.diverged:
                status[i] = DIVERGED
                return
            if errors <= lesson.settled[i]:
                status[i] = SETTLED
                break
        for k in range(width):
            weight[start + k] = own[k] + common * shares[k]


@kernel(inline="always")
def _list_active(
    sources: np.ndarray, pointers: np.ndarray, patterns: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """A neuron's active synapses, pattern after pattern, by a counting sort that fills ``ends``."""
    one = np.uint64(1)
    for mu in range(len(ends)):
        ends[mu] = 0
    for source in sources:
        for entry in range(pointers[source], pointers[source + 1]):
            ends[patterns[entry]] += one
    size = np.uint64(0)
    for mu in range(len(ends)):
        ends[mu], size = size, size + ends[mu]
    active = np.empty(np.int64(size), np.uint32)
    for k, source in enumerate(sources):
        for entry in range(pointers[source], pointers[source + 1]):
            active[ends[patterns[entry]]] = k
            ends[patterns[entry]] += one
    return active


@kernel(inline="always")
def _sum_at(values: np.ndarray, indices: np.ndarray, begin: np.uint64, end: np.uint64) -> float:
    total = 0.0
    for entry in range(begin, end):
        total += values[indices[entry]]
    return total
