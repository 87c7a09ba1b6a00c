"""A table whose layout is known, and whose columns can then be read."""

from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from torch_hebb.data.messages import note
from torch_hebb.data.tables import limits
from torch_hebb.data.tables.source.cells import Row, as_cell, find_decimal
from torch_hebb.data.tables.source.columns import Columns, map_cells
from torch_hebb.data.tables.source.formats import TableLike, unpack
from torch_hebb.data.tables.source.layout import Expected, Layout, find_layout, layout_of_frame
from torch_hebb.data.tables.source.screen import Screen, without_summaries
from torch_hebb.data.tables.source.text import Text, as_utf8
from torch_hebb.data.tables.source.workbook import as_sheet
from torch_hebb.data.tables.times import tells_time


class Source:
    """A file or an object, opened with the options of ``read_table``.

    A test of whether a cell is an ``expected`` name of a column helps to find the header. The
    layout is found when it is first needed.

    Attributes:
        content: The lines of a text or a sheet, typed columns, or an array that is no matrix.
    """

    def __init__(
        self,
        table: TableLike,
        *,
        header: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        key: str | None = None,
        expected: Expected = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
        self.content: Text | pd.DataFrame | np.ndarray
        if isinstance(content := unpack(table, key), bytes):
            self.content = Text(as_utf8(content, encoding), "", decimal, expected)
        elif isinstance(content, dict):
            text, decimal = as_sheet(content, decimal)
            self.content = Text(text.encode(errors="replace"), "\t")
        else:
            self.content = content
        self._header, self._decimal, self._expected = header, decimal, expected

    @property
    def head(self) -> list[Row]:
        """The first rows of a text or a sheet, titles and comments too."""
        return self.content.head if isinstance(self.content, Text) else []

    @cached_property
    def layout(self) -> Layout:
        """Where the data begin and what the columns are called."""
        if isinstance(self.content, Text):
            return find_layout(self.content.head, self._header, self._expected)
        if isinstance(self.content, np.ndarray):
            raise ValueError(f"expected rows and columns, got the shape {self.content.shape}")
        return layout_of_frame(self.content)

    @cached_property
    def names(self) -> list[str]:
        """The names of the columns that :meth:`read` returns. Those that repeat are numbered."""
        repeats: Counter[str] = Counter()
        names: dict[str, None] = {}
        for c, title in enumerate(self.layout.names or [""] * self.layout.width):
            own = name = title or f"column {c + 1}"
            while own in names:
                repeats[name] += 1
                own = f"{name} ({repeats[name] + 1})"
                note(f"several columns are named {name!r}; the later ones were numbered")
            names[own] = None
        return [*names]

    def read(self, text: Collection[str] = (), known_decimal: str | None = None) -> Columns:
        """Return the rows of data, without comments, repeated headers, remarks and totals.

        Args:
            text: Columns to keep as they are spelt, such as ids like 007.
            known_decimal: The decimal mark of an earlier file, for numbers that read two ways.
        """
        words = {*text, *(self.names[c] for c in self.layout.words), *self._long_ids()}
        if self.layout.doubt:
            note(self.layout.doubt)
        if isinstance(self.content, Text):
            return without_summaries(self._parse(self.content, words, known_decimal).converted())
        pairs = zip(self.names, pd.DataFrame(self.content).items(), strict=True)
        arrays = (_as_array(column, name in words) for name, (_, column) in pairs)
        table = self._columns(arrays, words, np.arange(1, len(self.content) + 1))
        decimal = self._decimal or find_decimal(table.unparsed_cells(), ".", known_decimal)
        return replace(table, decimal=decimal, has_lines=False).converted()

    def _long_ids(self) -> list[str]:
        """Return the columns of whole numbers that repeat, and are too long for a float."""
        rows = self.layout.sample
        long = [c for c, cell in enumerate(rows[0] if rows else ()) if len(cell) > 15]
        cells = {self.names[c]: [row[c].strip() for row in rows] for c in long}
        whole = [n for n in cells if all(map(str.isdecimal, cells[n])) and not tells_time(n)]
        return [name for name in whole if len({*cells[name]}) < len(rows)]

    def _parse(self, text: Text, words: set[str], known: str | None) -> Columns:
        layout, screen = self.layout, Screen(self.layout)
        limits.check_shape(text.length, layout.width)
        first = text.head[layout.start :]
        body, lines = text.body(first[0].line if first else np.inf, screen)
        screen.report(lines)
        spelt = {c for c, name in enumerate(self.names) if name in words}

        def parsed(decimal: str) -> Columns:
            return self._columns(text.parse(body, layout, spelt, decimal), words, lines)

        numeric = [c for c in layout.numeric if c not in spelt]
        rows = [row for row in first if row.line in lines[: len(first)]][: 1 + 9000 // layout.width]
        shown = [(line, cells[c]) for line, cells in rows for c in numeric]
        likely = usual = "," if text.separator == ";" else "."
        with suppress(ValueError):  # later cells may settle it
            likely = self._decimal or find_decimal(shown, usual, known) or usual
        table = parsed(likely)
        later = (pair for pair in table.unparsed_cells() if not rows or pair[0] > rows[-1].line)
        decimal = self._decimal or find_decimal(chain(shown, later), usual, known)
        return replace(parsed(decimal) if decimal and decimal != likely else table, decimal=decimal)

    def _columns(self, arrays: Iterable[np.ndarray], words: set[str], lines: np.ndarray) -> Columns:
        return Columns(dict(zip(self.names, arrays, strict=True)), words, self.layout.names, lines)


def _as_array(column: pd.Series, is_text: bool) -> np.ndarray:
    """Return numbers, or else text, in which long ids keep all their digits beside a gap."""
    column = column.dt.total_seconds() if column.dtype.kind == "m" else column
    if is_text or column.dtype.kind not in "biuf" or (column.dtype.kind != "f" and column.hasnans):
        return map_cells(column, as_cell, object)
    return column.to_numpy()
