"""W += postᵀ pre when ``pre`` takes two values, as the states of threshold neurons do.

Four samples of such an input have 16 combinations, so what they add to a neuron's synapses is one
of 16 sums. That table fits an AVX-512 register, and one permutation looks it up for 16 synapses: a
quarter of the operations of a matrix product.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target
from numpy.typing import NDArray

from torch_hebb.kernels.jit import kernel
from torch_hebb.kernels.lanes import LANES, intrinsic, load, store

SUPPORTED = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[-1].split(",")
"""Whether Numba compiles for AVX-512 here. If not, :func:`add_outer` must never be called."""

WORD = 16
"""The samples whose bits share an integer: four tables of four."""

ROWS = 4
"""The neurons that are worked on together, and share the shifts of those bits."""

COMBINATIONS = np.arange(LANES) >> np.arange(4)[:, None] & 1
"""``[k, c]`` is whether the k-th sample of a table is high in combination c."""

Floats = NDArray[np.float32]
Flags = NDArray[np.uint8]
Words = NDArray[np.int32]


def add_outer(weight: Floats, mask: Flags, plastic: Flags, post: Floats, pre: Floats) -> bool:
    """Add the product to the plastic synapses, and write zero to the absent ones.

    Unless ``pre`` is all 0/1 or all ±1, change nothing and return False.
    """
    low = np.float32(-1 if pre.min() < 0 else 0)
    width = -(-pre.shape[1] // LANES) * LANES
    words = _aligned(-(-len(pre) // WORD), width, np.int32)
    if not _pack(pre, low, words):
        return False
    levels = np.where(COMBINATIONS, np.float32(1), low)
    _add(weight, mask, plastic, post, words, levels, _aligned(ROWS, width, np.float32))
    return True


def _aligned(rows: int, width: int, dtype: type) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector straddles two."""
    flat: NDArray[Any] = np.zeros(rows * width + LANES, dtype)
    start = -flat.ctypes.data // flat.itemsize % LANES
    return flat[start : start + rows * width].reshape(rows, width)


@kernel()
def _pack(pre: Floats, low: np.float32, words: Words) -> bool:
    """Set a bit wherever ``pre`` is 1. Give up at a value that is neither that nor ``low``."""
    for sample in range(len(pre)):
        states, bits = pre[sample], words[sample // WORD]
        bit, two_valued = np.int32(1 << sample % WORD), True
        for j in range(len(states)):
            high = states[j] == np.float32(1)
            bits[j] |= bit if high else np.int32(0)
            two_valued &= high | (states[j] == low)
        if not two_valued:
            return False
    return True


@kernel()
def _add(
    weight: Floats,
    mask: Flags,
    plastic: Flags,
    post: Floats,
    words: Words,
    levels: Floats,
    change: Floats,
) -> None:
    width = words.shape[1]
    factors = np.zeros((len(words) * WORD, ROWS), np.float32)
    for top in range(0, len(weight), ROWS):
        rows = min(ROWS, len(weight) - top)
        for sample in range(len(post)):
            for row in range(ROWS):
                factors[sample, row] = post[sample, np.uintp(top + min(row, rows - 1))]
        for word in range(len(words)):
            first = word * WORD
            a, b = _tables(factors, first, 0, levels), _tables(factors, first, 1, levels)
            c, d = _tables(factors, first, 2, levels), _tables(factors, first, 3, levels)
            for j in range(0, width, LANES):
                codes = load(words, word * width + j)
                for index, tables in (j, a), (j + width, b), (j + 2 * width, c), (j + 3 * width, d):
                    store(change, index, load(change, index) + _look_up(tables, codes))
        for row in range(rows):
            i = top + row
            for j in range(weight.shape[1]):
                old, step, learns = weight[i, j], change[row, j], plastic[i, j]
                new = old + step if learns else old
                weight[i, j] = new if mask[i, j] else np.float32(0)
                change[row, j] = 0


@kernel(forceinline=True)
def _tables(factors: Floats, first: int, row: int, levels: Floats) -> tuple[Any, ...]:
    return (
        _table(factors, first, row, levels),
        _table(factors, first + 4, row, levels),
        _table(factors, first + 8, row, levels),
        _table(factors, first + 12, row, levels),
    )


@kernel(forceinline=True)
def _table(factors: Floats, first: int, row: int, levels: Floats) -> Any:
    """Σ_k post_k pre_k over four samples, for each of their combinations."""
    table = factors[first, row] * load(levels, 0)
    for k in range(1, 4):
        table = table + factors[first + k, row] * load(levels, k * LANES)
    return table


@intrinsic
def _look_up(typing: Any, tables: Any, codes: Any) -> Any:
    """In each lane, the sum of the entries that its code names, at four bits a table."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes, bits = cgutils.unpack_tuple(builder, values[0]), values[1]
        kind = ir.FunctionType(lanes[0].type, [lanes[0].type, bits.type])
        name = "llvm.x86.avx512.permvar.sf.512"  # it reads the lowest four bits of each code
        permute = cgutils.get_or_insert_function(builder.module, kind, name)
        a, b, c, d = (
            builder.call(permute, [table, builder.lshr(bits, bits.type([4 * k] * LANES))])
            for k, table in enumerate(lanes)
        )
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return tables.dtype(tables, codes), lower
