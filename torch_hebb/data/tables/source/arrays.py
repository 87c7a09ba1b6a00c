"""Tables that are stored as arrays: data frames, ``.npy``, and those in ``.npz`` and ``.mat``."""

import io
import zipfile
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_hebb.data.tables import limits
from torch_hebb.data.tables.source.cells import as_cell, clean, listed
from torch_hebb.data.tables.source.columns import as_text


class Arrays(NamedTuple):
    """Columns that each have their own type, and their names if they have any."""

    names: list[str] | None
    arrays: list[np.ndarray]


def _checked(names: list[str] | None, arrays: list[np.ndarray]) -> Arrays:
    """Refuse columns that are too large or of no use, and give durations in seconds."""
    if not (arrays and len(arrays[0])) or any(each.dtype.kind in "cV" for each in arrays):
        raise limits.RefusedError("expected rows of real numbers, dates or text, but found none")
    limits.check_size(len(arrays) * len(arrays[0]))
    second = np.timedelta64(1, "s")
    return Arrays(
        names, [a.astype("m8[us]") / second if a.dtype.kind == "m" else a for a in arrays]
    )


def from_frame(frame: pd.DataFrame) -> Arrays:
    """Return the columns of a data frame, after those of an index that says anything."""
    index = frame.index
    is_plain = index.names == [None] and index.equals(pd.RangeIndex(len(frame)))
    levels = [] if is_plain else [index.get_level_values(n) for n in range(index.nlevels)]
    columns = [*levels, *(column for _, column in frame.items())]
    parts = (each.name if isinstance(each.name, tuple) else [each.name] for each in columns)
    names = [clean(" ".join(map(as_cell, each))) for each in parts]
    is_bare = is_plain and frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    return _checked(None if is_bare else names, [*map(_from_series, columns)])


def _from_series(column: pd.Series | pd.Index) -> np.ndarray:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy()
    if column.dtype.kind == "f":
        return column.to_numpy(float, na_value=np.nan)
    # As objects, long ids keep all their digits beside a gap.
    return column.astype(object).to_numpy(object, na_value=None)


def read_parquet(data: bytes, room: int) -> Arrays:
    """Return the columns of a Parquet file, with those of a pandas index first."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise limits.RefusedError(
            "a Parquet file needs pyarrow; install it with `pip install 'torch-hebb[parquet]'`"
        ) from None
    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
    about = file.metadata
    size = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
    limits.check_unpacked(size, 8 * room, "bytes")
    limits.check_unpacked(about.num_rows * about.num_columns, room, "cells")
    table = file.read(use_threads=False)
    return from_frame(table.to_pandas(integer_object_nulls=True, use_threads=False))


def read_npy(data: bytes) -> np.ndarray:
    """Return the array in a ``.npy`` file. Python objects are never unpickled."""
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header can fail with nearly any type
        raise limits.RefusedError(f"expected a whole .npy array of numbers ({error})") from None


def read_npz(archive: zipfile.ZipFile, room: int, notes: list[str]) -> dict[str, np.ndarray]:
    """Return the arrays of a ``.npz`` file, apart from those that hold Python objects."""
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    limits.check_unpacked(sum(m.file_size for m in members), limits.array_bytes(room), "bytes")
    arrays = {}
    for member in members:
        name, data = (
            member.filename.removesuffix(".npy"),
            archive.open(member).read(member.file_size),
        )
        if b"'|O'" in data[: data.find(b"\n", 10)]:
            notes.append(f"{name!r} holds Python objects, which are never loaded, and was left out")
        else:
            arrays[name] = read_npy(data)
    limits.check_unpacked(sum(array.size for array in arrays.values()), room, "numbers")
    return arrays


def choose_array(
    arrays: Mapping[str, np.ndarray], key: str | None, notes: list[str]
) -> Arrays | np.ndarray:
    """Return the table among named arrays, with the dates and labels of its rows.

    Without a ``key`` it is the only matrix, or else all vectors of one length, side by side.
    """
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "biufcV"}
    sized = {name: array for name, array in numeric.items() if array.size > 1}
    matrices = [n for n, a in sized.items() if a.size > max(a.shape) or a.dtype.names]
    vectors = {n: a.ravel() for n, a in arrays.items() if 1 < a.size == max(a.shape, default=0)}
    labels = {name: array for name, array in vectors.items() if name not in numeric}
    lengths = {array.size for array in sized.values()}
    if key is None and not matrices and len(lengths) == 1:
        used = {name: array for name, array in vectors.items() if array.size in lengths}
        if len(used) > 1:
            _note_unused(used, labels, notes)
            return _checked(list(used), list(used.values()))
    choices = [key] if key is not None else matrices or list(sized)
    if len(choices) != 1 or choices[0] not in numeric:
        found = [f"{name!r} {array.shape}" for name, array in numeric.items()]
        raise limits.RefusedError(
            f"set key to the name of the array to read; the file has {', '.join(found[:20])}"
            if found
            else "expected an array of numbers, but the file has none"
        )
    table, used = from_array(numeric[choices[0]]), {choices[0]: numeric[choices[0]]}
    if isinstance(table, Arrays) and table.names is None:
        width, length = len(table.arrays), len(table.arrays[0])
        headers = {n: a for n, a in labels.items() if a.dtype.kind in "SU" and a.size == width}
        beside = {n: a for n, a in labels.items() if a.size == length and n not in headers}
        names = None
        if len(headers) == 1:
            names, used = [name.strip() for name in as_text(*headers.values())], used | headers
        if beside:
            names = [*beside, *(names or (f"x{n + 1}" for n in range(width)))]
        table, used = _checked(names, [*beside.values(), *table.arrays]), used | beside
    if key is None:
        _note_unused(used, sized | labels, notes)
    return table


def _note_unused(used: Collection[str], present: Collection[str], notes: list[str]) -> None:
    if others := [name for name in present if name not in used]:
        notes.append(f"{listed([*used])} was read and not {listed(others)}; set key to choose")


def from_array(array: np.ndarray) -> Arrays | np.ndarray:
    """Return the columns of a matrix or the fields of records, and any other array as it is."""
    fields = array.dtype.names
    if fields and array.ndim == 1 and array.size and not any(array[n].ndim > 1 for n in fields):
        return _checked(list(fields), [array[name] for name in fields])
    if array.dtype.kind not in "biuf" or array.size == 0 or array.ndim == 0:
        raise limits.RefusedError(
            f"expected real numbers, got {array.dtype} of shape {array.shape}"
        )
    limits.check_size(array.size)
    limits.check_width(array.shape[1] if array.ndim == 2 else 1)
    return Arrays(None, list(array.T)) if array.ndim == 2 else array
