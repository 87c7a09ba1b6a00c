"""A table as named columns of numbers or of text."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from torch_hebb.data.tables.source.cells import as_cell, folded, listed, parse_number


@dataclass(frozen=True)
class Columns:
    """The rows of data in a table, by column.

    Attributes:
        arrays: Each column, as numbers or as ``str`` objects. One without a name is called
            "column 3" or the like, and names that repeat are numbered.
        numeric: The columns that hold mostly numbers, or nothing.
        header: The names as the table gives them, which may be empty; or None.
        lines: The line of the file or the row of the sheet that each row came from.
        decimal: The decimal mark, if it was given or any cell shows it.
        has_lines: False for an array or a data frame, whose ``lines`` count its rows from 1.
    """

    arrays: dict[str, np.ndarray]
    numeric: list[str]
    header: list[str] | None
    lines: np.ndarray
    decimal: str | None = None
    has_lines: bool = True

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        """Name a row for a message."""
        return f"{'line' if self.has_lines else 'row'} {self.lines[row]}"

    def rows(self, chosen: np.ndarray) -> "Columns":
        """Return some of the rows, given by their positions or by a mask."""
        arrays = {name: column[chosen] for name, column in self.arrays.items()}
        return replace(self, arrays=arrays, lines=self.lines[chosen])

    def text(self, name: str) -> np.ndarray:
        """Return a column as ``str`` objects, with "" for a missing number."""
        column = self.arrays[name]
        return column if column.dtype == object else as_text(column)

    def numbers(self, name: str) -> np.ndarray:
        """Return a column as float64, with NaN for a missing value, or refuse any other cell."""
        values, wrong = self.parsed(name)
        if wrong.any():
            cell = self.text(name)[row := int(wrong.argmax())]
            has_mark = self.decimal and {".", ","} & {*cell}
            mark = f" with {self.decimal!r} as its decimal mark" if has_mark else ""
            column = name if self.header is None else f"column {name!r}"
            raise ValueError(
                f"{self.where(row)}, {column}: expected a finite number{mark}, "
                f"got {cell[:40]!r}; correct the cell or empty it"
            )
        return values

    def parsed(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a column as float64, and which of its cells are words or infinite."""

        def number(cell: str) -> float:
            value = parse_number(cell, self.decimal or ".")
            return np.inf if value is None else value

        column = self.arrays[name]
        with np.errstate(all="ignore"):
            values = (
                map_cells(column, number, float)
                if column.dtype == object
                else column.astype(float, copy=False)
            )
        wrong = np.isinf(values)
        return (np.where(wrong, np.nan, values) if wrong.any() else values), wrong

    def unparsed(self) -> Iterator[tuple[int, str]]:
        """Yield the cells of numeric columns that are still text, with their lines."""
        for name in self.numeric:
            if self.arrays[name].dtype == object:
                yield from zip(self.lines, self.arrays[name], strict=True)

    def converted(self) -> "Columns":
        """Return the table with those cells as numbers, in each column that holds nothing else."""
        arrays, numeric = dict(self.arrays), dict.fromkeys(self.numeric)
        for name in self.numeric:
            if arrays[name].dtype == object:
                values, wrong = self.parsed(name)
                if wrong.sum() > np.isfinite(values).sum():
                    del numeric[name]
                elif not (wrong.any() or (abs(values) >= 2**53).any()):  # long ids stay exact
                    arrays[name] = values
        return replace(self, arrays=arrays, numeric=[*numeric])

    @cached_property
    def numeric_names(self) -> frozenset[str]:
        return frozenset(self.numeric)


def find_names(wanted: Iterable[str], names: Collection[str]) -> dict[str, str]:
    """Return those of ``names`` that are wanted, which may differ in case and spacing."""
    alike: dict[str, str | None] = {}
    for name in names:
        alike[folded(name)] = None if folded(name) in alike else name
    exact = {*names}
    found = {name: name if name in exact else alike.get(folded(name)) for name in wanted}
    return {name: own for name, own in found.items() if own is not None}


def require_names(wanted: Collection[str], names: Collection[str]) -> dict[str, str]:
    """Return what :func:`find_names` does, or refuse a name that is not there."""
    found = find_names(wanted, names)
    for name in (name for name in wanted if name not in found):
        close = get_close_matches(name, names, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {listed([*names])}"
        raise ValueError(f"the table has no column {name!r}; {hint}")
    return found


def map_cells(column: np.ndarray, change: Callable[[str], object], dtype: DTypeLike) -> np.ndarray:
    """Apply a function to a column, once for each different cell."""
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    return np.fromiter(map(change, cells.tolist()), dtype, len(cells))[codes]


def as_text(array: np.ndarray) -> np.ndarray:
    """Return any values as ``str`` objects: dates in ISO 8601, numbers with all their digits."""
    if array.dtype.kind == "M":
        coarse = np.datetime_data(array.dtype)[0] in "YMW"  # a year alone would read as a number
        array = np.datetime_as_string(array.astype("datetime64[D]") if coarse else array)
    if array.dtype.kind in "USO":
        return np.fromiter(map(as_cell, array.tolist()), object, len(array))
    return map_cells(array, as_cell, object)
