"""The arrays of a MATLAB file.

SciPy reads them. It trusts the sizes and types that a file states, so these are checked first.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from torch_hebb.data.tables import limits

_HEADER_BYTES, _MATRIX, _COMPRESSED = 128, 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 5, 15
_MOST_ARRAYS, _MOST_NESTING = 50_000, 20
_AN_OBJECT = -1  # stands for its size


def read_mat(data: bytes, room: int, notes: list[str]) -> dict[str, np.ndarray]:
    """Return the arrays by name. A field of a struct is named as in ``study.signals``."""
    from scipy.io import loadmat

    order = "<" if data[126:128] == b"IM" else ">"
    sizes: list[int] = []
    kept, unpacked = [data[:_HEADER_BYTES]], 0
    for kind, content in _elements(memoryview(data)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            most = limits.array_bytes(room)
            content = memoryview(zlib.decompressobj().decompress(content, most - unpacked + 1))
            limits.check_unpacked(unpacked := unpacked + len(content), most, "bytes")
            kind, content = next(_elements(content, order))
        plain = _plain(content, order, sizes) if kind == _MATRIX else None
        kept += [] if plain is None else [_element(_MATRIX, plain, order)]
    limits.check_unpacked(sum(sizes), room, "numbers")
    variables = loadmat(io.BytesIO(b"".join(kept)))
    # SciPy gives the bytes of all objects as one more array, __function_workspace__.
    names = [name for name in variables if not name.startswith("__")]
    if objects := sizes.count(_AN_OBJECT):
        problem = (
            f"{objects:,} variable(s) hold MATLAB objects, such as tables, strings or datetimes, "
            "which cannot be read; save them as plain arrays, or with writetable"
        )
        if not names:
            raise limits.RefusedError(problem)
        notes.append(problem)
    return dict(item for name in names for item in _arrays(name, variables[name]))


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the content of each data element."""
    while len(data):
        kind, size = struct.unpack_from(f"{order}II", data)
        start, kind, size = (4, kind & 0xFFFF, kind >> 16) if kind >> 16 else (8, kind, size)
        if start + size > (len(data) if start == 8 else 8):
            raise EOFError("an element is longer than what holds it")
        yield kind, data[start : start + size]
        data = data[start + size + (0 if kind == _COMPRESSED else -(start + size) % 8) :]


def _element(kind: int, content: bytes | memoryview, order: str) -> bytes:
    return struct.pack(f"{order}II", kind, len(content)) + content + bytes(-len(content) % 8)


def _plain(matrix: memoryview, order: str, sizes: list[int], depth: int = 0) -> bytes | None:
    """Check an array, add its sizes to ``sizes``, and return it with any object in it emptied."""
    sizes.append(1)
    limits.check_unpacked(len(sizes), _MOST_ARRAYS, "arrays")
    parts = list(islice(_elements(matrix, order), _MOST_ARRAYS))
    if not parts:
        return b""
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    family, is_complex = flags & 0xFF, flags >> 11 & 1
    if family == _OBJECT or not 0 < family <= _LAST_NUMERIC or depth > _MOST_NESTING:
        sizes[-1] = _AN_OBJECT
        return None
    shape = np.frombuffer(parts[1][1], f"{order}u4")[:64].tolist()
    sizes[-1] = max(math.prod(shape), *shape)
    leading = {_CELL: 3, _STRUCT: 5, _SPARSE: 6 + is_complex}.get(family, 4 + is_complex)
    members = math.prod(shape) if family in (_CELL, _STRUCT) else 0
    if family == _STRUCT:
        members *= len(parts[4][1]) // struct.unpack(f"{order}I", parts[3][1])[0]
    kinds = [kind for kind, _ in parts]
    if len(parts) != leading + members or {*kinds[:leading]} - _DATA_TYPES or len(shape) < 2:
        raise TypeError("an array does not have the parts of its class")
    inner = [_plain(part, order, sizes, depth + 1) or b"" for _, part in parts[leading:]]
    own = [_element(kind, part, order) for kind, part in parts[:leading]]
    return b"".join([*own, *(_element(_MATRIX, part, order) for part in inner)])


def _arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if hasattr(value, "toarray"):
        value = value.tocsc()
        value.check_format()
        value = value.toarray()
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item())
    elif value.dtype != object:
        yield name, value
    elif all(np.asarray(cell).dtype.kind == "U" for cell in value.flat):  # a cell array of names
        yield name, np.array(["".join(cell.flat)[:200] for cell in value.flat])
    else:
        for number, cell in enumerate(value.ravel("F"), 1):
            yield from _arrays(f"{name}{{{number}}}", cell)
