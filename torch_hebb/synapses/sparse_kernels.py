"""The compiled products of sparse synapses, each for a run of neurons.

Activity is held as ``(blocks, neurons, samples of a block)``, so that one synapse is one vector
operation on 16 samples, and a block of inputs stays in the cache. A single sample is a plain
vector. Nothing here checks bounds; indices are unsigned, which spares Numba's test for negatives.
"""

from collections.abc import Callable

import numpy as np
from numba import uint64 as u64

from torch_hebb.kernels.jit import IN_PLACE, VECTORIZED, kernel
from torch_hebb.kernels.lanes import LANES, fill, load, load_row, prefetch, store, total, transpose

Array = np.ndarray
F = np.float32

NEAR = 2**17
"""More inputs than this do not fit the second level of the cache, and are fetched ahead."""

AHEAD, FAR_AHEAD = 6, 32
"""By how many synapses they are, for all samples of an input and for one block of them."""

TILE = 256
"""The neurons that are transposed at a time."""


@kernel(**IN_PLACE)
def _turn(source: Array, rows: int, columns: int, first: int, target: Array, to: int) -> None:
    """Set ``target[j, to + i]`` to ``source[i, first + j]``, for so many rows and columns."""
    step, by = source.shape[1], target.shape[1]
    whole_rows, whole_columns = rows - rows % 8, columns - columns % 8
    for j in range(0, whole_columns, 8):
        for i in range(0, whole_rows, 8):
            transpose(source, i * step + first + j, step, target, j * by + to + i, by)
    for i in range(0 if whole_columns < columns else whole_rows, rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            target[u64(j), u64(to + i)] = source[u64(i), u64(first + j)]


@kernel(**IN_PLACE)
def pack(rows: Array, blocks: Array) -> None:
    """Copy ``(samples, neurons)`` into blocks, and fill the last one up with zeros."""
    count, neurons, width = blocks.shape
    for block in range(count):
        some = rows[block * width : (block + 1) * width]
        for first in range(0, neurons, TILE):
            tile = blocks[block, first : first + TILE]
            if width == len(some) == 4:  # too narrow for whole tiles of 8
                a, b, c, d = some[0, first:], some[1, first:], some[2, first:], some[3, first:]
                for j in range(len(tile)):
                    tile[j, 0], tile[j, 1], tile[j, 2], tile[j, 3] = a[j], b[j], c[j], d[j]
                continue
            if len(some) < width:
                for j in range(len(tile)):
                    for sample in range(len(some), width):
                        tile[u64(j), u64(sample)] = 0
            _turn(some, len(some), len(tile), first, tile, 0)


@kernel(**IN_PLACE)
def unpack(blocks: Array, rows: Array) -> None:
    """Copy blocks back to ``(samples, neurons)``."""
    for block in range(len(blocks)):
        some = rows[block * LANES : (block + 1) * LANES]
        for first in range(0, rows.shape[1], TILE):
            tile = blocks[block, first : first + TILE]
            _turn(tile, len(tile), len(some), 0, some, first)


@kernel(**IN_PLACE)
def weigh_one(
    values: Array, pointers: Array, columns: Array, pre: Array, sums: Array, start: int, stop: int
) -> None:
    """Fill ``sums[start:stop]`` with Σ_j values_ij pre_j."""
    for i in range(start, stop):
        own = F(0)
        for k in range(u64(pointers[i]), u64(pointers[i + 1])):
            own += values[k] * pre[np.uint32(columns[k])]
        sums[i] = own


def _weigh_blocks(width: int) -> Callable[..., None]:
    @kernel(**VECTORIZED)
    def weigh(
        values: Array,
        pointers: Array,
        columns: Array,
        pre: Array,
        sums: Array,
        start: int,
        stop: int,
    ) -> None:
        tile = np.empty((TILE, width), F)
        far, last = pre.shape[1] * width > NEAR and len(columns) > 1, u64(len(columns) - 2)
        for block in range(len(pre)):
            x, some = pre[block], sums[block * width : (block + 1) * width]
            for first in range(start, stop, TILE):
                count = min(TILE, stop - first)
                for i in range(count):
                    k, end = u64(pointers[first + i]), u64(pointers[first + i + 1])
                    a = b = fill(load_row(x, 0, width), 0)
                    while k + u64(2) <= end:
                        if far:
                            later = min(k + u64(FAR_AHEAD), last)
                            prefetch(x, width * columns[later])
                            prefetch(x, width * columns[later + u64(1)])
                        a = a + values[k] * load_row(x, columns[k], width)
                        b = b + values[k + u64(1)] * load_row(x, columns[k + u64(1)], width)
                        k += u64(2)
                    if k < end:
                        a = a + values[k] * load_row(x, columns[k], width)
                    store(tile, width * i, a + b)
                _turn(tile, count, len(some), 0, some, first)

    return weigh


WEIGH = {width: _weigh_blocks(width) for width in (4, LANES)}
"""The same for blocks of inputs, by their width, with ``sums`` of shape ``(samples, neurons)``."""


@kernel(**IN_PLACE)
def weigh_back_one(
    values: Array, pointers: Array, columns: Array, post: Array, sums: Array, start: int, stop: int
) -> None:
    """Add Σ_i post_i values_ij over the neurons ``start:stop`` to ``sums``."""
    for i in range(start, stop):
        m = post[i]
        if m != 0:
            for k in range(u64(pointers[i]), u64(pointers[i + 1])):
                sums[u64(columns[k])] += m * values[k]


@kernel(**IN_PLACE)
def weigh_back(
    values: Array, pointers: Array, columns: Array, post: Array, sums: Array, start: int, stop: int
) -> None:
    """Do the same for blocks."""
    for block in range(len(post)):
        heard = sums[block]
        for i in range(start, stop):
            m = load(post[block], LANES * i)
            for k in range(u64(pointers[i]), u64(pointers[i + 1])):
                place = LANES * columns[k]
                store(heard, place, load(heard, place) + values[k] * m)


@kernel(**IN_PLACE)
def outer_row(columns: Array, post: Array, pre: Array, gain: float, change: Array) -> None:
    """Fill ``change`` with gain · Σ_samples post · pre_j for one neuron's synapses.

    ``post`` has the neuron's samples, and ``pre`` is ``(inputs, samples)``: one, or whole vectors.
    """
    width, g = len(post), F(gain)
    if width == 1:
        m = g * post[0]
        for k in range(len(columns)):
            change[k] = m * pre[u64(columns[k]), 0]
    elif width == 4 * LANES:  # the neuron's side stays in registers
        a, b, c, d = load(post, 0), load(post, LANES), load(post, 2 * LANES), load(post, 3 * LANES)
        for k in range(len(columns)):
            j, later = 4 * LANES * columns[k], 4 * LANES * columns[min(k + AHEAD, len(columns) - 1)]
            for lane in range(0, 4 * LANES, LANES):
                prefetch(pre, later + lane)
            lower = a * load(pre, j) + b * load(pre, j + LANES)
            upper = c * load(pre, j + 2 * LANES) + d * load(pre, j + 3 * LANES)
            change[k] = g * total(lower + upper)
    else:
        for k in range(len(columns)):
            j, sums = width * columns[k], fill(pre, 0)
            later = width * columns[min(k + AHEAD, len(columns) - 1)]
            for lane in range(0, width, LANES):
                prefetch(pre, later + lane)
                sums = sums + load(post, lane) * load(pre, j + lane)
            change[k] = g * total(sums)


@kernel(**IN_PLACE)
def outer(
    change: Array, pointers: Array, columns: Array, post: Array, pre: Array, start: int, stop: int
) -> None:
    """Fill ``change`` with Σ_samples post_i pre_j, from ``(neurons, samples)`` on both sides."""
    for i in range(start, stop):
        first, end = pointers[i], pointers[i + 1]
        outer_row(columns[first:end], post[i], pre, 1.0, change[first:end])
