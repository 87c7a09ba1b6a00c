"""Matrices in compressed sparse row (CSR) format, built and read a block of rows at a time.

Coordinates take 16 bytes per entry, four times as much as 32-bit column indices. So they exist for
only one block at a time, as *keys*. A key is ``row * width + column``, and the keys increase
through the whole matrix.
"""

import functools
import sys
import warnings
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_hebb._resources import check_memory

Keys = NDArray[np.int64]

BLOCK = 2**18
"""About how many entries are handled at a time."""

LARGEST_INDEX = 2**31 - 1


def check_size(shape: tuple[int, ...], entries: float, bytes_each: int = 5) -> None:
    """Refuse a sparse matrix that 32-bit indices cannot address, or that memory cannot hold."""
    what = f"sparse storage of {entries:,.0f} synapses in shape {shape}"
    advice = "use fewer neurons, or fewer synapses for each"
    if max(entries, *shape) > LARGEST_INDEX:
        raise ValueError(f"{what} is beyond the limit of {LARGEST_INDEX:,} of either; {advice}")
    check_memory(what, entries * bytes_each + shape[0] * 32, advice)


def csr(pointers: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return a CSR tensor that shares the given arrays, without checking them."""
    _spend_beta_warning()
    return torch.sparse_csr_tensor(
        pointers, columns, values, shape, device=values.device, check_invariants=False
    )


@functools.cache
def _spend_beta_warning() -> None:
    """Silence the warning that torch gives for the first CSR tensor of a process."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        torch.ones(1, 1, device="cpu").to_sparse_csr()


def compress(blocks: Iterable[Keys], shape: tuple[int, ...]) -> Tensor:
    """Return the bool CSR tensor that is true at the given keys."""
    counts, columns = np.zeros(shape[0] + 1, np.int32), np.empty(0, np.int32)
    for keys in filter(len, blocks):
        rows, start = keys // shape[1], len(columns)
        check_size(shape, start + len(keys))
        columns.resize(start + len(keys), refcheck=False)  # grows in place, unlike concatenation
        columns[start:] = keys - rows * shape[1]
        counts[rows[0] + 1 : rows[-1] + 2] += np.bincount(rows - rows[0])
    pointers = torch.from_numpy(counts.cumsum(dtype=np.int32))
    indices = torch.from_numpy(columns) if len(columns) else pointers.new_empty(0)
    return csr(pointers, indices, torch.ones_like(indices, dtype=torch.bool), shape)


def row_blocks(pointers: Tensor, size: int = BLOCK) -> Iterator[tuple[slice, slice]]:
    """Yield the rows and the entries of blocks of whole rows with about ``size`` entries each."""
    total, rows = int(pointers[-1]), len(pointers) - 1
    marks = pointers.new_tensor(range(size, total, size))
    cuts = sorted({0, *torch.searchsorted(pointers, marks).tolist(), rows})
    for first, last in pairwise(cuts):
        yield slice(first, last), slice(int(pointers[first]), int(pointers[last]))


def keys_of(matrix: Tensor, rows: slice) -> Tensor:
    """Return the keys of the entries that a CSR tensor stores in a block of rows."""
    pointers = matrix.crow_indices()[rows.start : rows.stop + 1]
    starts = torch.arange(rows.start, rows.stop, device=matrix.device) * matrix.shape[1]
    columns = matrix.col_indices()[pointers[0] : pointers[-1]]
    return starts.repeat_interleave(pointers.diff()).add_(columns)


def as_matrix(values: Any) -> Tensor:
    """Return a CPU tensor. Any sparse input, SciPy's too, becomes sorted 32-bit CSR."""
    scipy_sparse = sys.modules.get("scipy.sparse")  # not imported, so not one of its matrices
    if scipy_sparse is not None and scipy_sparse.issparse(values):
        return _from_scipy(values)
    matrix = values.detach().cpu() if isinstance(values, Tensor) else _from_array(values)
    if matrix.layout == torch.strided:
        return matrix
    if matrix.ndim != 2 or matrix.dense_dim():
        return matrix.to_dense()
    if matrix.layout == torch.sparse_csr:
        pointers, columns, stored = matrix.crow_indices(), matrix.col_indices(), matrix.values()
    else:
        matrix = matrix.to_sparse_coo().coalesce()
        (rows, columns), stored = matrix.indices(), matrix.values()
        pointers = torch.searchsorted(rows, torch.arange(len(matrix) + 1, device="cpu"))
    return _sorted(pointers, columns, stored, tuple(matrix.shape))


def _from_array(values: Any) -> Tensor:
    array = np.require(values, requirements=["C", "W"])
    wide_unsigned = array.dtype.kind == "u" and array.itemsize > 1  # torch can barely index these
    return torch.from_numpy(array.astype(np.int64) if wide_unsigned else array)


def _from_scipy(matrix: Any) -> Tensor:
    if matrix.ndim != 2:
        return _from_array(matrix.toarray())
    rows = matrix.tocsr(copy=True)  # SciPy edits its indices in place, so they cannot be shared
    pointers, columns, values = map(_from_array, (rows.indptr, rows.indices, rows.data))
    return _sorted(pointers, columns, values, rows.shape)


def _sorted(pointers: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Check and sort the indices, since torch does not and compiled loops rely on them."""
    check_size(shape, len(columns))
    if not (
        len(pointers) == shape[0] + 1
        and pointers[0] == 0
        and pointers[-1] == len(columns) == len(values)
        and (pointers.diff() >= 0).all()
        and (len(columns) == 0 or 0 <= columns.min() <= columns.max() < shape[1])
    ):
        raise ValueError(f"the indices of this sparse matrix do not fit its shape {shape}")
    matrix = csr(pointers.int().contiguous(), columns.int().contiguous(), values, shape)
    if all((keys_of(matrix, rows).diff() > 0).all() for rows, _ in row_blocks(pointers)):
        return matrix
    keys, slots = keys_of(matrix, slice(0, shape[0])).unique(return_inverse=True)
    mask = compress([keys.numpy()], shape)
    summed = values.new_zeros(len(keys)).index_add_(0, slots, values)
    return csr(mask.crow_indices(), mask.col_indices(), summed, shape)


def true_keys(flags: Tensor) -> Iterator[Keys]:
    """Yield the keys at which a dense or CSR bool matrix is true."""
    if flags.layout == torch.strided:
        step = max(16 * BLOCK // flags.shape[1], 1)
        for first in range(0, len(flags), step):
            yield np.flatnonzero(flags[first : first + step].numpy()) + first * flags.shape[1]
    else:
        for rows, entries in row_blocks(flags.crow_indices()):
            yield keys_of(flags, rows)[flags.values()[entries]].numpy()


def pick(matrix: Tensor, mask: Tensor) -> Tensor:
    """Return the values of a dense or CSR matrix at each entry that the CSR ``mask`` stores."""
    picked = torch.zeros_like(mask.values(), dtype=matrix.dtype)
    for rows, entries in row_blocks(mask.crow_indices()):
        wanted = keys_of(mask, rows)
        if matrix.layout == torch.strided:
            picked[entries] = matrix.take(wanted)
        elif len(given := keys_of(matrix, rows)):
            nearest = torch.searchsorted(given, wanted).clamp_(max=len(given) - 1)
            values = matrix.values()[matrix.crow_indices()[rows.start] :][nearest]
            picked[entries] = values.masked_fill_(given[nearest] != wanted, 0)
    return picked


def densify(matrix: Tensor) -> Tensor:
    """Return a dense or CSR matrix as a dense one, using almost no scratch space."""
    if matrix.layout == torch.strided:
        return matrix
    dense = matrix.values().new_zeros(matrix.shape)
    for rows, entries in row_blocks(matrix.crow_indices()):
        dense.view(-1)[keys_of(matrix, rows)] = matrix.values()[entries]
    return dense
