"""The arrays of a MATLAB file.

SciPy reads them. It trusts the sizes and types that a file states, so these are checked first.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.io import loadmat

from torch_hebb.data.messages import listed, note
from torch_hebb.data.tables.limits import MAX_BYTES, RefusedError, check_unpacked

_MATRIX, _COMPRESSED, _DATA_TYPES = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_STRUCT, _OBJECT, _SPARSE, _OPAQUE = 2, 3, 5, 17
_COST_OF_A_PART = 40  # in numbers, which limits countless small arrays too


def read_mat(data: bytes, room: int) -> dict[str, np.ndarray]:
    """Return the arrays by name. A field of a struct is named as in ``study.signals``."""
    order, most = "<" if data[126:128] == b"IM" else ">", min(8 * room, MAX_BYTES)
    unpacked = numbers = 0
    for kind, content in _elements(memoryview(data)[128:], order):
        if kind == _COMPRESSED:
            content = memoryview(zlib.decompressobj().decompress(content, most - unpacked + 1))
            check_unpacked(unpacked := unpacked + len(content), most, "bytes")
            _, content = next(_elements(content, order))
        for size in _sizes(content, order):
            check_unpacked(numbers := numbers + size, room, "numbers")
    # SciPy gives the bytes of all objects as one more array, __function_workspace__.
    variables = {k: v for k, v in loadmat(io.BytesIO(data)).items() if not k.startswith("__")}
    found = dict(item for name, value in variables.items() for item in _arrays(name, value))
    if objects := [name for name, array in found.items() if type(array) is not np.ndarray]:
        problem = f"MATLAB objects cannot be read; save {listed(objects)} as plain arrays"
        if len(objects) == len(found):
            raise RefusedError(problem)
        note(problem)
    return {name: array for name, array in found.items() if name not in objects}


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the content of each data element."""
    while len(data):
        kind, size = struct.unpack_from(f"{order}II", data)
        start, kind, size = (4, kind & 0xFFFF, kind >> 16) if kind >> 16 else (8, kind, size)
        if start + size > (len(data) if start == 8 else 8):
            raise EOFError("an element is longer than what holds it")
        yield kind, data[start : start + size]
        data = data[start + size + (0 if kind == _COMPRESSED else -(start + size) % 8) :]


def _sizes(matrix: memoryview, order: str) -> Iterator[int]:
    """Yield the sizes that an array and those within it claim, and check its parts."""
    parts = []
    for kind, content in _elements(matrix, order):
        yield _COST_OF_A_PART
        if kind == _MATRIX:
            yield from _sizes(content, order)
        else:
            parts.append(content if kind in _DATA_TYPES else memoryview(b""))
        if kind not in _DATA_TYPES and (kind != _MATRIX or len(parts) < 3):
            raise TypeError("an array has a part of an unknown type")
    flags = struct.unpack(f"{order}II", parts[0])[0] if parts else _OPAQUE
    family, is_complex = flags & 0xFF, flags >> 11 & 1
    if _OBJECT < family < 16 and len(parts) != 4 + is_complex + 2 * (family == _SPARSE):
        raise TypeError("an array does not have the parts of its class")
    if family != _OPAQUE:
        shape, fields = np.frombuffer(parts[1], f"{order}u4")[:64].tolist(), 1
        if family in (_STRUCT, _OBJECT):
            fields += len(parts[-1]) // struct.unpack(f"{order}I", parts[-2])[0]
        yield fields * max(math.prod(shape), *shape)


def _arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if hasattr(value, "toarray"):
        (value := value.tocsc()).check_format()
        if (np.diff(value.indptr) < 0).any():  # which SciPy checks only if there are entries
            raise IndexError("the columns of a sparse matrix overlap")
        value = value.toarray()
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if type(value) is np.ndarray and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item())
    elif type(value) is not np.ndarray or value.dtype != object:
        yield name, value
    elif all(np.asarray(cell).dtype.kind == "U" for cell in value.flat):  # a cell array of names
        yield name, np.array(["".join(cell.flat)[:200] for cell in value.flat])
    else:
        for number, cell in enumerate(value.ravel("F"), 1):
            yield from _arrays(f"{name}{{{number}}}", cell)
