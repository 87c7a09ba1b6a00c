"""A table of numbers, with its dates, counters and labels set aside."""

from dataclasses import replace

import numpy as np

from torch_hebb.data.messages import note, reporting
from torch_hebb.data.tables.source import Columns, Source, TableLike
from torch_hebb.data.tables.source.cells import is_missing
from torch_hebb.data.tables.table import Table
from torch_hebb.data.tables.times import are_times, is_counter, is_even, is_time_name
from torch_hebb.data.tables.values import Missing, screen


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
    with reporting(path):
        source = Source(path, header=header, decimal=decimal, encoding=encoding, key=key)
        if not isinstance(array := source.content, np.ndarray):
            return assemble(*sort_out(source.read(), index, keep_empty), missing, strict=False)
        if np.isinf(array).any():
            place = np.argwhere(np.isinf(array))[0].tolist()
            raise ValueError(f"the value at {place} is infinite; use NaN for a missing value")
        return Table(array.astype(np.float64), [])


def sort_out(table: Columns, index: bool | None, keep_empty: bool) -> tuple[Columns, list[str]]:
    """Return the columns that hold anything, with numbers as floats, and those of the index."""
    numeric = [name for name in table.arrays if name not in table.words]
    numbers = dict(zip(numeric, values := table.numbers(*numeric), strict=True))
    empty = {numeric[c] for c in np.flatnonzero(np.isnan(values).all(axis=1))}
    if len(empty) == len(numeric):
        raise ValueError("expected rows of numbers, but found none")
    filled = [c for c, name in enumerate(table.arrays) if name not in empty]
    columns, aside, measured = {}, [], 0
    for c, (label, column) in enumerate((table.arrays | numbers).items()):
        name, first = table.header[c] if table.header else None, c == filled[0]
        if label in empty and not (keep_empty and name != ""):
            if name or (name is None and filled[0] < c < filled[-1]):
                note(f"{label!r} has no values and was left out")
            continue
        if label in table.words:
            aside += [label] if first or are_times(column) else []
        elif label not in empty and _is_index(column, name, first, index):
            aside.append(label)
            if name is None and not index and not is_even(column):
                note(f"{label} was taken as the index; set index to say whether it is")
        else:
            numbered = f"x{(measured := measured + 1)}"
            label = label if name or numbered in table.arrays else numbered
        columns[label] = column
    return replace(table, arrays=columns), aside


def assemble(table: Columns, aside: list[str], missing: Missing, *, strict: bool) -> Table:
    """Return the other columns of numbers as a matrix, without markers of missing values."""
    columns = table.arrays
    if not (names := [name for name in columns if name not in table.words and name not in aside]):
        raise ValueError("no column of numbers is left beside the index; set index if it is data")
    for name in (name for name in columns if name in table.words and name not in aside):
        example = next((cell for cell in columns[name] if not is_missing(cell)), "")
        note(f"{name!r} holds text, such as {example[:40]!r}, and was left out")
    values = np.array([columns[name] for name in names])
    screen(values, names, table.where, missing, strict=strict)
    index = {n: columns[n].tolist() if n in table.words else columns[n].copy() for n in aside}
    return Table(values.T.copy(), names, index, table.lines if table.has_lines else None)


def _is_index(column: np.ndarray, name: str | None, first: bool, index: bool | None) -> bool:
    if index is False or not (first or (name and is_time_name(name))):
        return False
    return bool(index and first) or is_counter(column, name, first=first)
