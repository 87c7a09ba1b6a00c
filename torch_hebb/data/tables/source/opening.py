"""A table whose layout is known, and whose columns can then be read."""

import os
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice

import numpy as np

from torch_hebb.data.tables import limits
from torch_hebb.data.tables.source.arrays import Arrays
from torch_hebb.data.tables.source.cells import Row, check_decimal, find_decimal, holds_numbers
from torch_hebb.data.tables.source.columns import Columns, as_text
from torch_hebb.data.tables.source.formats import TableLike, unpack
from torch_hebb.data.tables.source.layout import HEAD_ROWS, Layout, find_layout
from torch_hebb.data.tables.source.screen import Screen, without_summaries
from torch_hebb.data.tables.source.text import Text, decode
from torch_hebb.data.tables.source.workbook import as_sheet
from torch_hebb.data.tables.times import tells_time


@contextmanager
def reporting(table: object) -> Iterator[list[str]]:
    """Yield a list for notes that become warnings, and name the file in them and in any error."""
    notes: list[str] = []
    name = f"{table}: " if isinstance(table, str | os.PathLike) else ""
    try:
        yield notes
    except ValueError as error:
        raise ValueError(f"{name}{error}") from None
    for note in dict.fromkeys(notes):
        warnings.warn(f"{name}{note}", stacklevel=4)


class Source:
    """A file or an object, opened with the options of ``read_table``.

    What the user should hear of is added to ``notes``. Names that the header is ``expected`` to
    have some of help to find it. The layout is found when it is first needed.

    Attributes:
        content: The lines of a text or a sheet, typed columns, or an array that is no matrix.
    """

    def __init__(
        self,
        table: TableLike,
        notes: list[str],
        *,
        header: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        key: str | None = None,
        expected: Collection[str] = (),
    ) -> None:
        check_decimal(decimal)
        content = unpack(table, key, notes)
        self.content: Text | Arrays | np.ndarray
        if isinstance(content, bytes):
            self.content = Text(decode(content, encoding, notes), None, decimal, expected)
        elif isinstance(content, dict):
            text, decimal = as_sheet(content, decimal)
            self.content = Text(text, "\t")
        else:
            self.content = content
        self._notes, self._header, self._decimal, self._expected = notes, header, decimal, expected

    def rows(self) -> Iterator[Row]:
        """Yield every row that holds anything, as it stands: titles and comments too.

        Names that a format keeps apart from the data come first, as line 0.
        """
        if isinstance(self.content, Text):
            yield from self.content
            return
        names, arrays = self._arrays
        yield from [Row(0, names)] if names else []
        for start in range(0, len(arrays[0]), HEAD_ROWS):
            block = zip(*(as_text(each[start : start + HEAD_ROWS]) for each in arrays), strict=True)
            yield from (Row(n, [*cells]) for n, cells in enumerate(block, start + 1))

    @cached_property
    def head(self) -> list[Row]:
        """The first of the :meth:`rows`, and fewer of them if they are long."""
        rows = self.rows()
        first = list(islice(rows, HEAD_ROWS // 6))
        is_wide = bool(first) and len(first[-1].cells) > 1000
        return first if is_wide else [*first, *islice(rows, HEAD_ROWS - len(first))]

    @cached_property
    def layout(self) -> Layout:
        """Where the data begin and what the columns are called."""
        if isinstance(self.content, Text):
            return find_layout(self.head, self._header, self._expected, self._notes)
        return Layout(len(self._arrays.arrays), [], [], [], names=self._arrays.names)

    @cached_property
    def names(self) -> list[str]:
        """The names of the columns that :meth:`read` returns."""
        given = self.layout.names or [""] * self.layout.width
        return distinct([name or f"column {c + 1}" for c, name in enumerate(given)], self._notes)

    def read(self, text: Collection[str] = (), known_decimal: str | None = None) -> Columns:
        """Return the rows of data, without comments, repeated headers, remarks and totals.

        Args:
            text: Columns to keep as they are spelt, such as ids like 007.
            known_decimal: The decimal mark of an earlier file, for numbers that read two ways.
        """
        wanted = {*text}
        words = {c for c, name in enumerate(self.names) if name in wanted or self._is_text(c)}
        if isinstance(self.content, Text):
            table = self._parse(self.content, words, known_decimal)
            return without_summaries(table, self._notes).converted()
        arrays = [
            as_text(array) if c in words or array.dtype.kind not in "biuf" else array
            for c, array in enumerate(self._arrays.arrays)
        ]
        table = self._columns(arrays, words, np.arange(1, len(arrays[0]) + 1))
        decimal = self._decimal or find_decimal(table.unparsed(), ".", known_decimal)
        return replace(table, decimal=decimal, has_lines=False).converted()

    @property
    def _arrays(self) -> Arrays:
        if isinstance(self.content, np.ndarray):
            raise ValueError(f"expected rows and columns, got the shape {self.content.shape}")
        assert isinstance(self.content, Arrays)
        return self.content

    def _is_text(self, column: int) -> bool:
        """Return whether a column begins with words, or with ids too long for a float."""
        if isinstance(self.content, Text):
            cells = [row[column].strip() for row in self.layout.sample]
        elif (array := self._arrays.arrays[column]).dtype.kind in "bf":
            return False
        else:
            cells = as_text(array[:HEAD_ROWS]).tolist()
        if all(len(cell) > 15 and cell.isdecimal() for cell in cells):
            return len({*cells}) < len(cells) and not tells_time(self.names[column])
        return not holds_numbers(cells)

    def _parse(self, text: Text, words: set[int], known: str | None) -> Columns:
        layout, screen = self.layout, Screen(self.layout)
        limits.check_size(layout.width * text.length)
        first = self.head[layout.start :]
        body, lines = text.body(first[0].line if first else np.inf, screen)
        screen.report(lines, self._notes)

        def parsed(decimal: str) -> Columns:
            return self._columns(text.parse(body, layout, words, decimal), words, lines)

        numeric = [c for c in layout.numeric if c not in words]
        rows = [row for row in first if row.line in lines[:HEAD_ROWS]][: 1 + 20_000 // layout.width]
        shown = [(line, cells[c]) for line, cells in rows for c in numeric]
        seen = rows[-1].line if rows else 0
        likely = usual = "," if text.separator == ";" else "."
        with suppress(ValueError):  # later cells may settle it
            likely = self._decimal or find_decimal(shown, usual, known) or usual
        table = parsed(likely)
        later = (pair for pair in table.unparsed() if pair[0] > seen)
        decimal = self._decimal or find_decimal(chain(shown, later), usual, known)
        return replace(parsed(decimal) if decimal and decimal != likely else table, decimal=decimal)

    def _columns(self, arrays: list[np.ndarray], words: set[int], lines: np.ndarray) -> Columns:
        numeric = [name for c, name in enumerate(self.names) if c not in words]
        return Columns(
            dict(zip(self.names, arrays, strict=True)), numeric, self.layout.names, lines
        )


def distinct(names: list[str], notes: list[str]) -> list[str]:
    """Number the names that repeat."""
    seen: Counter[str] = Counter()
    numbered: dict[str, None] = {}
    for name in names:
        own = name
        while own in numbered:
            seen[name] += 1
            own = f"{name} ({seen[name] + 1})"
            notes.append(f"several columns are named {name!r}; the later ones were numbered")
        numbered[own] = None
    return [*numbered]
