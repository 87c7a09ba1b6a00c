"""A table as named columns of numbers or of text."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from torch_hebb.data.messages import hint, listed
from torch_hebb.data.tables.source.cells import as_cell, folded, parse_number


@dataclass(frozen=True)
class Columns:
    """The rows of data in a table, by column.

    Attributes:
        arrays: Each column, as numbers or as ``str`` objects. One without a name is called
            "column 3" or the like, and names that repeat are numbered.
        words: The columns that are meant as text. The others hold mostly numbers, or nothing.
        header: The names as the table gives them, which may be empty; or None.
        lines: The line of the file or the row of the sheet that each row came from.
        decimal: The decimal mark, if it was given or any cell shows it.
        has_lines: False for an array or a data frame, whose ``lines`` count its rows from 1.
    """

    arrays: dict[str, np.ndarray]
    words: set[str]
    header: list[str] | None
    lines: np.ndarray
    decimal: str | None = None
    has_lines: bool = True

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int | np.ndarray) -> str:
        """Name a row for a message."""
        return f"{'line' if self.has_lines else 'row'} {self.lines[row]}"

    def rows(self, chosen: np.ndarray) -> "Columns":
        """Return some of the rows, given by their positions or by a mask."""
        arrays = {name: column[chosen] for name, column in self.arrays.items()}
        return replace(self, arrays=arrays, lines=self.lines[chosen])

    def text(self, name: str) -> np.ndarray:
        """Return a column as ``str`` objects, with "" for a missing number."""
        column = self.arrays[name]
        return column if column.dtype == object else map_cells(column, as_cell, object)

    def parsed(self, name: str) -> np.ndarray:
        """Return a column as float64, with NaN for a missing value and infinity for a word."""
        if (column := self.arrays[name]).dtype != object:
            return column.astype(float, copy=False)
        return map_cells(column, lambda cell: parse_number(cell, self.decimal or "."), float)

    def numbers(self, *names: str) -> np.ndarray:
        """Return ``(columns, rows)`` of float64, or refuse a cell that is a word or infinite."""
        values = np.array([*map(self.parsed, names)]).reshape(-1, len(self))
        if (wrong := np.isinf(values)).any():
            c, row = divmod(int(wrong.argmax()), len(self))
            cell = self.text(names[c])[row]
            has_mark = self.decimal and {".", ","} & {*cell}
            mark = f" with {self.decimal!r} as its decimal mark" if has_mark else ""
            column = names[c] if self.header is None else f"column {names[c]!r}"
            raise ValueError(
                f"{self.where(row)}, {column}: expected a finite number{mark}, "
                f"got {cell[:40]!r}; correct the cell or empty it"
            )
        return values

    def unparsed(self) -> list[str]:
        """Return the columns of numbers that are still text."""
        return [n for n, a in self.arrays.items() if a.dtype == object and n not in self.words]

    def unparsed_cells(self) -> Iterator[tuple[int, str]]:
        """Yield their cells, with the line of each."""
        for name in self.unparsed():
            yield from zip(self.lines, self.arrays[name], strict=True)

    def converted(self) -> "Columns":
        """Return the table with those cells as numbers, in each column that holds nothing else."""
        arrays, words = dict(self.arrays), set(self.words)
        for name in self.unparsed():
            if np.isinf(values := self.parsed(name)).sum() > np.isfinite(values).sum():
                words.add(name)
            elif not (abs(values) >= 2**53).any():  # long ids stay exact
                arrays[name] = values
        return replace(self, arrays=arrays, words=words)


def find_names(wanted: Iterable[str], names: Collection[str]) -> dict[str, str]:
    """Return those of ``names`` that are wanted, which may differ in case and spacing."""

    def bare(name: str) -> str:
        return re.sub(r"[ _]|(?<=[^\W\d])[-.](?=\w)", "", folded(name))

    alike: dict[str, str | None] = {}
    for name, key in zip(names, map(bare, names), strict=True):
        alike[key] = None if key in alike else name
    exact = {*names}
    found = {name: name if name in exact else alike.get(bare(name)) for name in wanted}
    return {name: own for name, own in found.items() if own is not None}


def find_column(option: str, choice: str | int, names: Sequence[str]) -> str:
    """Return the column that an option chooses, by its name or its number from 1."""
    if isinstance(choice, str) and choice in names:
        return choice
    if str(choice).isdecimal() and 0 < int(choice) <= len(names):
        return names[int(choice) - 1]
    if found := find_names([choice := str(choice)], names):
        return found[choice]
    advice = hint(choice, names) or f"; it has {listed(names)}"
    raise ValueError(f"for {option}, the table has no column {choice!r}{advice}")


def map_cells(column: np.ndarray, change: Callable[[str], object], dtype: DTypeLike) -> np.ndarray:
    """Apply a function to a column, once for each different cell."""
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    return np.fromiter(map(change, cells.tolist()), dtype, len(cells))[codes]
