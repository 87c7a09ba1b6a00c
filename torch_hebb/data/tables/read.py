"""The one reader of tables, whatever the format of the file."""

import codecs
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_hebb._files import StrPath
from torch_hebb.data.tables.body import read_body
from torch_hebb.data.tables.formats import Array, unpack
from torch_hebb.data.tables.layout import find_layout
from torch_hebb.data.tables.limits import check_size
from torch_hebb.data.tables.numbers import is_missing
from torch_hebb.data.tables.table import Table
from torch_hebb.data.tables.text import HEAD_ROWS, Row, find_encoding, split_rows
from torch_hebb.data.tables.times import is_counter, is_date, is_even, is_time_name


class Loaded(NamedTuple):
    """A table, its columns of text that are not in the index, and all names in the file's order."""

    table: Table
    words: dict[str, list[str]]
    labels: list[str]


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
    key: str | None = None,
) -> Table:
    """Read a table of numbers, in the order of the file.

    Whatever is left as None is found from the file. A guess that could be wrong is a warning, and
    what cannot be read is a ``ValueError`` with the line and the cause.

    Args:
        path: A text table with any usual separator, which may be gzipped, or an ``.xlsx``,
            ``.npy``, ``.npz`` or ``.mat`` file, of up to 512 MiB.
        header: Whether a row of column names comes before the data.
        index: Whether the first column counts or labels the rows.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The code page of a file that is not Unicode. By default it is Windows-1252.
        keep_empty: Whether to keep columns that have no values, where their position matters.
        key: The name of the sheet or the array to read, in a file that has several.
    """
    with reporting(path) as notes:
        table, words, _ = load(path, header, index, decimal, encoding, keep_empty, key, notes)
        notes += [left_out(name, cells) for name, cells in words.items()]
    return table


@contextmanager
def reporting(path: StrPath) -> Iterator[list[str]]:
    """Yield a list for notes that become warnings, and name the file in them and in any error."""
    notes: list[str] = []
    try:
        yield notes
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=4)


def load(
    path: StrPath,
    header: bool | None,
    index: bool | None,
    decimal: str | None,
    encoding: str | None,
    keep_empty: bool,
    key: str | None,
    notes: list[str],
) -> Loaded:
    """Read a file as :func:`read_table` does, and add what the user should hear of to ``notes``."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    content = unpack(Path(path), key, decimal or ".", notes)
    if isinstance(content, Array):
        if content.values.ndim != 2:
            return Loaded(Table(content.values, []), {}, [])
        columns = _Columns(dict(enumerate(content.values.T)), {}, content.names, None)
    elif isinstance(content, list):
        columns = _read_rows(iter(content), header, ",", decimal, notes)
    else:
        columns = _read_text(content, header, decimal, encoding, notes)
    return _assemble(columns, index, keep_empty, notes)


def left_out(name: str, cells: list[str]) -> str:
    """Return the note about a column of text that is not used."""
    return f"{name!r} holds text, such as {_sample(cells)[:40]!r}, and was left out"


def _sample(cells: list[str]) -> str:
    return next((cell for cell in cells if not is_missing(cell)), "")


def _read_text(
    data: bytes, header: bool | None, decimal: str | None, encoding: str | None, notes: list[str]
) -> _Columns:
    try:
        found = codecs.lookup(encoding).name if encoding else find_encoding(data)
        separator, rows = split_rows(data, "utf-8-sig" if found == "utf-8" else found or "cp1252")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try one such as 'cp1251'") from None
    columns = _read_rows(rows, header, separator, decimal, notes, data.count(b"\n"))
    if found is None and not "".join(columns.header or ()).isascii():
        notes.append("not Unicode, so read as Windows-1252; if names look wrong, set encoding")
    return columns


def _read_rows(
    rows: Iterator[Row],
    header: bool | None,
    separator: str,
    decimal: str | None,
    notes: list[str],
    expected_rows: int = 0,
) -> _Columns:
    head = list(islice(rows, HEAD_ROWS))
    layout = find_layout(head, header)
    notes += layout.notes
    check_size(layout.width * expected_rows)
    numbers, texts, lines = read_body(
        chain(head[layout.start :], rows), layout, separator, decimal, notes
    )
    return _Columns(numbers, texts, layout.names, lines)


def _assemble(columns: _Columns, index: bool | None, keep_empty: bool, notes: list[str]) -> Loaded:
    """Set the index apart from the measurements, and name both."""
    numbers, texts, header, lines = columns
    empty = {c for c, column in numbers.items() if np.isnan(column).all()}
    filled = sorted({*numbers, *texts} - empty) or [0]
    aside: dict[str, list[str] | np.ndarray] = {}
    words: dict[str, list[str]] = {}
    kept: list[int] = []
    labels: dict[int, str] = {}
    for c in sorted([*numbers, *texts]):
        name, first = header[c] if header else None, c == filled[0]
        label = labels[c] = name or f"column {c + 1}"
        if c in empty and not (keep_empty and name != ""):
            if name or (not header and filled[0] < c < filled[-1]):
                notes.append(f"{label!r} has no values and was left out")
        elif c in texts:
            if first or is_date(_sample(texts[c])):
                aside[label] = texts[c]
            else:
                words[label] = texts[c]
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
    table = Table(values, _distinct(names, notes), aside, lines)
    labels |= dict(zip(kept, table.names, strict=True))
    present = {*aside, *words, *table.names}
    return Loaded(table, words, [label for label in labels.values() if label in present])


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
