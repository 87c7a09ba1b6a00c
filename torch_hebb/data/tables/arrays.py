"""Tables that are stored as arrays: ``.npy``, and the named arrays of ``.npz`` and ``.mat``."""

import io
import math
import zipfile
from collections.abc import Mapping

import numpy as np

from torch_hebb.data.tables import limits
from torch_hebb.data.tables.text import listed


def read_npy(data: bytes) -> np.ndarray:
    """Return the array in a ``.npy`` file. Python objects are never unpickled."""
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header can fail with nearly any type
        raise ValueError(f"expected a whole .npy array of numbers ({error})") from None


def read_npz(archive: zipfile.ZipFile, room: int) -> dict[str, np.ndarray]:
    """Return the arrays of a ``.npz`` file, apart from those that hold Python objects."""
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    limits.check_unpacked(sum(m.file_size for m in members), limits.array_bytes(room), "bytes")
    arrays, count = {}, 0
    for member in members:
        with archive.open(member) as file:
            major, _ = np.lib.format.read_magic(file)
            read = np.lib.format.read_array_header_1_0 if major == 1 else None
            shape, _, dtype = (read or np.lib.format.read_array_header_2_0)(file)
        limits.check_unpacked(count := count + abs(math.prod(shape)), room, "numbers")
        if not dtype.hasobject:
            with archive.open(member) as file:
                arrays[member.filename.removesuffix(".npy")] = read_npy(file.read(member.file_size))
    return arrays


def choose_array(
    arrays: Mapping[str, np.ndarray], key: str | None, notes: list[str]
) -> tuple[np.ndarray, list[str] | None]:
    """Return the table among named arrays, and the names of its columns if there are any.

    Without a ``key`` it is the only matrix, or else all vectors of one length, side by side.
    """
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "biufc"}
    sized = {name: array for name, array in numeric.items() if array.size > 1}
    matrices = [name for name, array in sized.items() if array.size > max(array.shape)]
    if key is None and not matrices and len(sized) > 1 == len({a.size for a in sized.values()}):
        return np.stack([array.ravel() for array in sized.values()], axis=1), list(sized)
    choices = [key] if key is not None else matrices or list(sized)
    if len(choices) != 1 or choices[0] not in numeric:
        found = [f"{name!r} {array.shape}" for name, array in numeric.items()]
        raise ValueError(
            f"set key to the name of the array to read; the file has {', '.join(found[:20])}"
            if found
            else "expected an array of numbers, but the file has none"
        )
    table = numeric[choices[0]]
    if key is None and (others := [name for name in sized if name != choices[0]]):
        notes.append(f"{choices[0]!r} was read and not {listed(others)}; set key to choose")
    labels = [a for a in arrays.values() if a.dtype.kind in "SU" and (a.size,) == table.shape[1:]]
    return table, np.char.strip(labels[0].ravel().astype(str)).tolist() if len(
        labels
    ) == 1 else None


def as_numbers(array: np.ndarray) -> np.ndarray:
    """Return an array as float64, or refuse it unless it is a table of real numbers."""
    if array.dtype.kind not in "biuf" or array.size == 0 or array.ndim == 0:
        raise ValueError(f"expected real numbers, got {array.dtype} of shape {array.shape}")
    limits.check_size(array.size)
    if array.ndim == 2 and array.shape[1] > limits.MAX_COLUMNS:
        raise ValueError(
            f"the array is over the limit of {limits.MAX_COLUMNS:,} columns; transpose it?"
        )
    with np.errstate(all="ignore"):
        values = array.astype(np.float64)
    if np.isinf(values).any():
        where = np.argwhere(np.isinf(values))[0].tolist()
        raise ValueError(f"the value at {where} is infinite; use NaN for a missing value")
    return values
