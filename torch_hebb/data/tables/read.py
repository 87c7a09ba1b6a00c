"""A table of numbers, with its dates, counters and labels set aside."""

from typing import NamedTuple

import numpy as np

from torch_hebb.data.tables.source import Columns, Source, TableLike, reporting
from torch_hebb.data.tables.source.cells import is_missing
from torch_hebb.data.tables.table import Table
from torch_hebb.data.tables.times import are_times, is_counter, is_even, is_time_name
from torch_hebb.data.tables.values import Missing, screened


class Parts(NamedTuple):
    """All columns that hold anything, in their order, and the names of the data and the index."""

    columns: dict[str, np.ndarray]
    measured: list[str]
    aside: list[str]


def read_table(
    path: TableLike,
    *,
    header: bool | None = None,
    index: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    keep_empty: bool = False,
    key: str | None = None,
    missing: Missing = None,
) -> Table:
    """Read a table of numbers, in the order of the file.

    Whatever is left as None is found from the file. What is left out is named in a warning, and
    what is ambiguous or cannot be read is a ``ValueError`` with the line and the cause.

    Args:
        path: A text table with any usual separator, which may be gzipped, or an ``.xlsx``,
            ``.npy``, ``.npz``, ``.mat`` or Parquet file, of up to 512 MiB; or a data frame, a
            dict of columns, an array or a tensor.
        header: Whether a row of column names comes before the data.
        index: Whether the first column counts or labels the rows.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The code page of a file that is not Unicode. By default it is Windows-1252.
        keep_empty: Whether to keep columns that have no values, where their position matters.
        key: The name of the sheet or the array to read, in a file that has several.
        missing: The numbers that mark a missing value, such as ``[-999]``, or False for none.
            All others are then taken as they stand.
    """
    with reporting(path) as notes:
        source = Source(path, notes, header=header, decimal=decimal, encoding=encoding, key=key)
        if isinstance(source.content, np.ndarray):
            return Table(_finite(source.content), [])
        table = source.read()
        parts = sort_out(table, index, keep_empty, notes)
        return assemble(parts, table, missing, notes, refuses_slips=False)


def sort_out(table: Columns, index: bool | None, keep_empty: bool, notes: list[str]) -> Parts:
    """Tell the measurements from the index and from other text."""
    numbers = {name: table.numbers(name) for name in table.numeric}
    empty = {name for name, column in numbers.items() if np.isnan(column).all()}
    filled = [c for c, name in enumerate(table.arrays) if name not in empty]
    if len(empty) == len(numbers):
        raise ValueError("expected rows of numbers, but found none")
    parts = Parts({}, [], [])
    for c, label in enumerate(table.arrays):
        name, first = table.header[c] if table.header else None, c == filled[0]
        column = numbers.get(label, table.arrays[label])
        if label in empty and not (keep_empty and name != ""):
            if name or (name is None and filled[0] < c < filled[-1]):
                notes.append(f"{label!r} has no values and was left out")
            continue
        if label not in numbers:
            parts.aside.extend([label] if first or are_times(column) else [])
        elif label not in empty and _is_index(column, name, first, index):
            parts.aside.append(label)
            if name is None and not index and not is_even(column):
                notes.append(f"{label} was taken as the index; set index to say whether it is")
        else:
            numbered = f"x{len(parts.measured) + 1}"
            parts.measured.append(label := label if name or numbered in table.arrays else numbered)
        parts.columns[label] = column
    return parts


def assemble(
    parts: Parts, table: Columns, missing: Missing, notes: list[str], *, refuses_slips: bool
) -> Table:
    """Return the measurements of ``table`` as a matrix, without markers of missing values."""
    columns, measured, index = parts
    if not measured:
        raise ValueError("no column of numbers is left beside the index; set index if it is data")
    used = {*measured, *index}
    for name in (name for name in columns if name not in used):
        example = next((cell for cell in columns[name] if not is_missing(cell)), "")
        notes.append(f"{name!r} holds text, such as {example[:40]!r}, and was left out")
    values = np.array([columns[name] for name in measured])
    screened(values, measured, table.where, missing, notes, refuses_slips=refuses_slips)
    aside = {n: columns[n].tolist() if columns[n].dtype == object else columns[n] for n in index}
    return Table(
        np.ascontiguousarray(values.T), measured, aside, table.lines if table.has_lines else None
    )


def _is_index(column: np.ndarray, name: str | None, first: bool, index: bool | None) -> bool:
    if index is False or not (first or (name and is_time_name(name))):
        return False
    return bool(index and first) or is_counter(column, name, first=first)


def _finite(array: np.ndarray) -> np.ndarray:
    if np.isinf(array).any():
        place = np.argwhere(np.isinf(array))[0].tolist()
        raise ValueError(f"the value at {place} is infinite; use NaN for a missing value")
    return array.astype(np.float64)
