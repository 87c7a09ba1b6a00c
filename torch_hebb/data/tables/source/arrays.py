"""Tables that are stored as arrays: ``.npy``, Parquet, and those in ``.npz`` and ``.mat``."""

import io
import zipfile
from collections.abc import Mapping

import numpy as np
import pandas as pd

from torch_hebb.data.messages import listed, note, some
from torch_hebb.data.tables.limits import RefusedError, check_shape, check_unpacked


def read_parquet(data: bytes, room: int) -> pd.DataFrame:
    """Return the table in a Parquet file."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise RefusedError("Parquet needs pyarrow: `pip install 'torch-hebb[parquet]'`") from None
    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
    about = file.metadata
    size = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
    check_unpacked(size, 8 * room, "bytes")
    check_unpacked(about.num_rows * about.num_columns, room, "cells")
    options = {"integer_object_nulls": True, "strings_to_categorical": True, "use_threads": False}
    return file.read(use_threads=False).to_pandas(**options)


def read_npy(data: bytes) -> np.ndarray:
    """Return the array in a ``.npy`` file. Python objects are never unpickled."""
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header can fail with nearly any type
        raise RefusedError(f"expected a whole .npy array of numbers ({error})") from None


def read_npz(archive: zipfile.ZipFile, room: int) -> dict[str, np.ndarray]:
    """Return the arrays of a ``.npz`` file, apart from those that hold Python objects."""
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    check_unpacked(sum(member.file_size for member in members), 8 * room, "bytes")
    arrays = {}
    for member in members:
        name, data = member.filename[:-4], archive.open(member).read(member.file_size)
        if b"'|O'" in data[: data.find(b"\n", 10)]:
            note(f"{name!r} holds Python objects, which are never loaded, and was left out")
        else:
            arrays[name] = read_npy(data)
    check_unpacked(sum(array.size for array in arrays.values()), room, "numbers")
    return arrays


def choose_array(arrays: Mapping[str, np.ndarray], key: str | None) -> pd.DataFrame | np.ndarray:
    """Return the table among named arrays, with the dates and labels of its rows.

    Without a ``key`` it is the only matrix, or else all vectors of one length, side by side.
    """
    arrays = {name: array for name, array in arrays.items() if array.size > 1 or name == key}
    numeric = [name for name, array in arrays.items() if array.dtype.kind in "biufcV"]
    vectors = {n: a.ravel() for n, a in arrays.items() if a.size in a.shape and not a.dtype.names}
    choices = [name for name in numeric if name not in vectors] if key is None else [key]
    used = [name for name in vectors if {arrays[n].size for n in numeric} == {vectors[name].size}]
    if len(used) > 1 and not choices:
        table = pd.DataFrame({name: vectors[name] for name in used})
    elif len(used := choices or numeric) == 1 and used[0] in numeric:
        table = from_array(arrays[used[0]])
    else:
        found = some([f"{name!r} {arrays[name].shape}" for name in numeric]) or "none"
        raise RefusedError(f"set key to the name of an array of numbers; the file has {found}")
    if len(used) == 1 and arrays[used[0]].ndim == 2 and isinstance(table, pd.DataFrame):
        labels = {name: vector for name, vector in vectors.items() if name not in numeric}
        headers = [n for n, a in labels.items() if a.dtype.kind == "U" and a.size == table.shape[1]]
        beside = [n for n, a in labels.items() if a.size == len(table) and n not in headers]
        if len(headers) == 1:
            table.columns, used = labels[headers[0]], used + headers
        elif beside:
            table.columns = [f"x{n + 1}" for n in table]
        table = table.set_index([pd.Index(labels[n], name=n) for n in beside]) if beside else table
        used = used + beside
    if key is None and (others := [name for name in arrays if name not in used]):
        note(f"{listed(used)} was read and not {listed(others)}; set key to choose")
    return table


def from_array(array: np.ndarray) -> pd.DataFrame | np.ndarray:
    """Return a matrix or records as a data frame, and any other array of numbers as it is."""
    are_records = array.ndim == 1 and all(array[n].ndim == 1 for n in array.dtype.names or ())
    if array.size and array.dtype.names and are_records:
        return pd.DataFrame(array)
    if array.dtype.kind not in "biuf" or array.size == 0 or array.ndim == 0:
        raise RefusedError(f"expected real numbers, got {array.dtype} of shape {array.shape}")
    check_shape(*(array.shape if array.ndim == 2 else (array.size, 1)))
    return pd.DataFrame(array, copy=False) if array.ndim == 2 else array
