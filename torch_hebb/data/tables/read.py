"""The one reader of tables: CSV and its relatives, and ``.npy``."""

import codecs
import io
import warnings
from collections import Counter
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_hebb._files import StrPath
from torch_hebb.data.tables.body import check_size, read_body
from torch_hebb.data.tables.layout import find_layout
from torch_hebb.data.tables.numbers import is_missing
from torch_hebb.data.tables.text import HEAD_ROWS, MAX_COLUMNS, find_encoding, split_rows
from torch_hebb.data.tables.times import is_counter, is_date, is_even, is_time_name

MAX_BYTES = 512 * 2**20


@dataclass(frozen=True)
class Table:
    """The numbers of a file, without its titles, header and index."""

    values: np.ndarray
    """float64, ``(rows, columns)``, NaN where missing. A ``.npy`` array keeps its dimensions."""
    names: list[str]
    """One for each column: from the header, or else ``x1``, ``x2`` and so on."""
    index: dict[str, list[str] | np.ndarray] = field(default_factory=dict, repr=False)
    """The columns of dates, counters or labels that were set aside, by name."""
    lines: np.ndarray | None = field(default=None, repr=False)
    """The line of the file that each row came from, if it was text."""


class _Columns(NamedTuple):
    numbers: dict[int, np.ndarray]
    texts: dict[int, list[str]]
    header: list[str] | None
    lines: np.ndarray | None


def read_table(
    path: StrPath,
    *,
    header: bool | None = None,
    index: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    keep_empty: bool = False,
) -> Table:
    """Read a table of numbers, in the order of the file.

    Whatever is left as None is found from the file. A guess that could be wrong is a warning, and
    what cannot be read is a ``ValueError`` with the line and the cause.

    Args:
        path: A text table with any usual separator, or a ``.npy`` file, of up to 512 MiB.
        header: Whether a row of column names comes before the data.
        index: Whether the first column counts or labels the rows.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The code page of a file that is not Unicode. By default it is Windows-1252.
        keep_empty: Keep columns that have no values, where their position matters.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    notes: list[str] = []
    try:
        data = _read_bytes(Path(path))
        if data.startswith(np.lib.format.MAGIC_PREFIX):
            array = _read_array(data)
            if array.ndim != 2:
                return Table(array, [])
            columns = _Columns(dict(enumerate(array.T)), {}, None, None)
        else:
            columns = _read_text(data, header, decimal, encoding, notes)
        table = _assemble(columns, index, keep_empty, notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return table


def _read_bytes(path: Path) -> bytes:
    if path.stat().st_size <= MAX_BYTES:
        with path.open("rb") as file:  # in pieces, since a pipe does not know its size
            data = b"".join(islice(iter(lambda: file.read(2**20), b""), MAX_BYTES // 2**20 + 1))
        if len(data) <= MAX_BYTES:
            return data
    raise ValueError(f"the file is over the limit of {MAX_BYTES // 2**20} MiB; split it")


def _read_array(data: bytes) -> np.ndarray:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header can fail with nearly any type
        raise ValueError(f"expected a whole .npy array of numbers ({error})") from None
    if array.dtype.kind not in "biuf" or array.size == 0 or array.ndim == 0:
        raise ValueError(f"expected real numbers, got {array.dtype} of shape {array.shape}")
    check_size(array.size)
    if array.ndim == 2 and array.shape[1] > MAX_COLUMNS:
        raise ValueError(f"the array is over the limit of {MAX_COLUMNS:,} columns; transpose it?")
    values = array.astype(np.float64)
    if np.isinf(values).any():
        where = np.argwhere(np.isinf(values))[0].tolist()
        raise ValueError(f"the value at {where} is infinite; use NaN for a missing value")
    return values


def _read_text(
    data: bytes, header: bool | None, decimal: str | None, encoding: str | None, notes: list[str]
) -> _Columns:
    try:
        found = codecs.lookup(encoding).name if encoding else find_encoding(data)
        separator, rows = split_rows(data, "utf-8-sig" if found == "utf-8" else found or "cp1252")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try one such as 'cp1251'") from None
    head = list(islice(rows, HEAD_ROWS))
    layout = find_layout(head, header)
    notes += layout.notes
    if found is None and not "".join(layout.names or ()).isascii():
        notes.append("not Unicode, so read as Windows-1252; if names look wrong, set encoding")
    check_size(layout.width * data.count(b"\n"))

    numbers, texts, lines = read_body(
        chain(head[layout.start :], rows), layout, separator, decimal, notes
    )
    return _Columns(numbers, texts, layout.names, lines)


def _assemble(columns: _Columns, index: bool | None, keep_empty: bool, notes: list[str]) -> Table:
    """Set the index apart from the measurements, and name both."""
    numbers, texts, header, lines = columns
    empty = {c for c, column in numbers.items() if np.isnan(column).all()}
    filled = sorted({*numbers, *texts} - empty) or [0]
    aside: dict[str, list[str] | np.ndarray] = {}
    kept: list[int] = []
    for c in sorted([*numbers, *texts]):
        name, first = header[c] if header else None, c == filled[0]
        label = name or f"column {c + 1}"
        if c in empty and not (keep_empty and name != ""):
            if name or (not header and filled[0] < c < filled[-1]):
                notes.append(f"{label!r} has no values and was left out")
        elif c in texts:
            sample = next((cell for cell in texts[c] if not is_missing(cell)), "")
            if first or is_date(sample):
                aside[label] = texts[c]
            else:
                notes.append(f"{label!r} holds text, such as {sample[:40]!r}, and was left out")
        elif c not in empty and _is_index(numbers[c], name, first, index):
            aside[label] = numbers[c]
            if name is None and not index and not is_even(numbers[c]):
                notes.append(f"{label} was taken as the index; set index to say whether it is")
        else:
            kept.append(c)
    if not kept:
        raise ValueError("no column of numbers is left beside the index; set index if it is data")
    names = [(header and header[c]) or f"x{n + 1}" for n, c in enumerate(kept)]
    values = np.stack([numbers[c] for c in kept], axis=1)
    return Table(values, _distinct(names, notes), aside, lines)


def _is_index(column: np.ndarray, name: str | None, first: bool, index: bool | None) -> bool:
    if index is False or not (first or (name and is_time_name(name))):
        return False
    return bool(index and first) or is_counter(column, name, first=first)


def _distinct(names: list[str], notes: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
        if seen[name] == 2:
            notes.append(f"several columns are named {name!r}; the later ones were numbered")
    return distinct
