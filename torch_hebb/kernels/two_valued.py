"""A layer's two matrix products, when its inputs take two values as threshold neurons' states do.

Four such states have 16 combinations, so what they add to a sum is one of 16 numbers. Looking that
up takes a quarter of the operations of multiplying: the method of the Four Russians. The forward
pass sums over inputs and the update over samples. In both, ``LANES`` neurons are taken at a time.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_hebb.kernels.jit import kernel
from torch_hebb.kernels.lanes import LANES, load, store
from torch_hebb.kernels.transpose import transpose

TABLES = 8
"""The tables that are filled and read together, which stay in the first-level cache."""

TERMS = 4 * TABLES
"""The terms of a sum that those tables cover in one turn."""

Floats = NDArray[np.float32]
Flags = NDArray[np.uint8]
Codes = NDArray[np.uint32]


def conduct(weight: Floats, pre: Floats) -> Floats | None:
    """``pre @ weight.T``, or None unless ``pre`` is all 0/1 or all ±1."""
    if (low := _lower_value(pre)) is None:
        return None
    codes = _encode_rows(pre > 0)
    sums = np.empty((len(pre), len(weight)), np.float32)
    _conduct(weight, codes, low, sums, *_scratch(codes))
    return sums


def add_outer(weight: Floats, mask: Flags, plastic: Flags, post: Floats, pre: Floats) -> bool:
    """Add ``post.T @ pre`` to the plastic synapses, and write zero to the absent ones.

    Unless ``pre`` is all 0/1 or all ±1, change nothing and return False.
    """
    if (low := _lower_value(pre)) is None:
        return False
    codes = _encode_columns(pre > 0)
    _add_outer(weight, mask, plastic, post, codes, low, *_scratch(codes))
    return True


def _lower_value(states: Floats) -> np.float32 | None:
    low = np.float32(-1 if states.min() < 0 else 0)
    count = np.count_nonzero(states == 1) + np.count_nonzero(states == low)
    return low if count == states.size else None


def _encode_rows(high: NDArray[np.bool_]) -> Codes:
    """From ``(sums, terms)`` flags to ``(turns, sums)`` integers, with a bit for each term."""
    packed = np.packbits(high, axis=1, bitorder="little")
    words = np.zeros((len(high), -(-high.shape[1] // TERMS)), "<u4")
    words.view(np.uint8)[:, : packed.shape[1]] = packed
    return np.ascontiguousarray(words.T, np.uint32)


@kernel()
def _encode_columns(high: NDArray[np.bool_]) -> Codes:
    """The same from ``(terms, sums)`` flags, which NumPy packs twenty times as slowly."""
    terms, sums = high.shape
    codes = np.zeros((-(-terms // TERMS), sums), np.uint32)
    for term in range(terms):
        bits, bit = codes[term // TERMS], np.uint32(1 << term % TERMS)
        for each in range(sums):
            bits[each] |= np.uint32(bit * high[term, each])
    return codes


def _scratch(codes: Codes) -> tuple[Floats, Floats, Floats]:
    """Room for the terms, tables and sums of a block of neurons, all on whole cache lines."""
    terms, tables = len(codes) * TERMS * LANES, 16 * TABLES * LANES
    memory = np.zeros(terms + tables + (codes.shape[1] + LANES) * LANES + LANES, np.float32)
    memory = memory[-memory.ctypes.data % 64 // memory.itemsize :]
    return memory[:terms], memory[terms : terms + tables], memory[terms + tables :]


@kernel()
def _conduct(
    weight: Floats,
    codes: Codes,
    low: np.float32,
    out: Floats,
    terms: Floats,
    tables: Floats,
    sums: Floats,
) -> None:
    neurons, inputs = weight.shape
    for top in range(0, neurons, LANES):
        height = min(LANES, neurons - top)
        whole = inputs - inputs % LANES if height == LANES else 0
        for j in range(0, whole, LANES):
            transpose(weight, top * inputs + j, inputs, terms, j * LANES, LANES)
        for j in range(whole, inputs):
            for lane in range(height):
                terms[j * LANES + lane] = weight[top + lane, j]
        _sum(terms, codes, low, tables, sums)
        for sample in range(len(out)):
            _copy(sums[sample * LANES :], out[sample, top:], height)


@kernel()
def _add_outer(
    weight: Floats,
    mask: Flags,
    plastic: Flags,
    post: Floats,
    codes: Codes,
    low: np.float32,
    terms: Floats,
    tables: Floats,
    sums: Floats,
) -> None:
    neurons, inputs = weight.shape
    stride = (-(-inputs // LANES) | 1) * LANES  # not a power of two, at which rows evict each other
    change = np.empty((LANES, stride), np.float32)
    for top in range(0, neurons, LANES):
        height = min(LANES, neurons - top)
        for sample in range(len(post)):
            _copy(post[sample, top:], terms[sample * LANES :], height)
        _sum(terms, codes, low, tables, sums)
        for j in range(0, inputs, LANES):
            transpose(sums, j * LANES, LANES, change, j, stride)
        for lane in range(height):
            i = top + lane
            for j in range(inputs):
                old, step, learns = weight[i, j], change[lane, j], plastic[i, j]
                new = old + step if learns else old
                weight[i, j] = new if mask[i, j] else np.float32(0)


@kernel(inline="always")
def _copy(source: Floats, target: Floats, count: int) -> None:
    if count == LANES:
        store(target, 0, load(source, 0))
    else:
        for lane in range(count):
            target[lane] = source[lane]


@kernel()
def _sum(terms: Floats, codes: Codes, low: np.float32, tables: Floats, sums: Floats) -> None:
    """For each column of ``codes``, add up the terms, times ``low`` for those that are not high."""
    for each in range(codes.shape[1]):
        store(sums, each * LANES, 0)
    for turn in range(len(codes)):
        for table in range(TABLES):
            first = turn * TERMS + 4 * table
            lower, upper = _pairs(terms, first, low), _pairs(terms, first + 2, low)
            for a in range(4):
                for b in range(4):
                    store(tables, (16 * table + 4 * a + b) * LANES, upper[a] + lower[b])
        for each in range(codes.shape[1]):
            total, code = load(sums, each * LANES), np.int64(codes[turn, each])
            for table in range(TABLES):
                total = total + load(tables, (16 * table + (code >> 4 * table & 15)) * LANES)
            store(sums, each * LANES, total)


@kernel(forceinline=True)
def _pairs(terms: Floats, first: int, low: np.float32) -> tuple[Any, ...]:
    """What two terms add up to, for each of their four combinations."""
    a, b = load(terms, first * LANES), load(terms, (first + 1) * LANES)
    return low * a + low * b, a + low * b, low * a + b, a + b
