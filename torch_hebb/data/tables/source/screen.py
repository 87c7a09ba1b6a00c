"""The rows under a header that are no data: comments, remarks and totals."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import eq

import numpy as np

from torch_hebb.data.messages import note
from torch_hebb.data.tables.source.cells import Row, folded, is_number, is_word
from torch_hebb.data.tables.source.columns import Columns, map_cells
from torch_hebb.data.tables.source.layout import Layout
from torch_hebb.data.tables.times import is_date

_TOTAL = r"(grand |sub-?)?totals?|gesamt|insgesamt"
_PLAIN = rf"{_TOTAL}|mean|average|mittelwert|median"
_SUMMARY = re.compile(rf"(?i)(({_TOTAL}) .*|{_PLAIN}|all|summe?|sd|std|min|max|count):?")
_MOST_SUMMARIES = 1000
_NOTE = re.compile(r"(source|note|quelle)s?\b.*[:.] ?.*", re.IGNORECASE)


@dataclass
class Screen:
    """Tells rows of data from others by their cells, and remembers what it left out."""

    layout: Layout
    commented: list[int] = field(default_factory=list)
    remarks: list[Row] = field(default_factory=list)

    def keeps(self, row: Row) -> bool:
        """Return whether a row is data, and refuse one of another width."""
        cells, layout = row.cells, self.layout
        if not any(map(str.strip, cells)) or self._repeats_header(cells):
            return False
        if layout.is_comment(row):
            if layout.is_full(row) and any(map(is_number, cells[1:])):
                self.commented.append(row.line)
            return False
        fits = len(cells) >= layout.width and not any(map(str.strip, cells[layout.width :]))
        if self._is_remark(cells, fits):
            self.remarks.append(row)
            return False
        if not fits:
            raise ValueError(
                f"line {row.line} has {len(cells)} cells, but the other rows have {layout.width}; "
                "keep an empty cell for a missing value, and quote any that holds the separator"
            )
        return True

    def report(self, lines: np.ndarray) -> None:
        """Refuse a remark among the ``lines`` of data, and note what was left out."""
        if not len(lines):
            raise ValueError("expected rows under the header, but found none")
        if commented := self.commented:
            note(f"{len(commented):,} row(s) are commented out with #, first line {commented[0]}")
        for line, cells in self.remarks[:1]:
            if line < lines[-1]:
                raise ValueError(f"line {line}: {cells[0][:40]!r} interrupts the data; delete it")
            note(f"line {line} ({cells[0][:40]!r}) and any below were left out")

    def _repeats_header(self, cells: list[str]) -> bool:
        names = self.layout.header.cells if self.layout.header else []
        same = len(names) == len(cells) and all(map(eq, map(folded, names), map(folded, cells)))
        return same and any(map(is_word, cells))

    def _is_remark(self, cells: list[str], fits: bool) -> bool:
        first, layout = cells[0].strip(), self.layout
        if any(map(str.strip, cells[1:])):
            return not fits and bool(_SUMMARY.fullmatch(first) or _NOTE.fullmatch(first))
        if not is_word(first) or is_date(first):
            return False
        # A name may stand alone in its row, and a slip in the only column is no remark.
        misplaced = 0 in (*layout.numeric, *layout.dated) and layout.width > 1
        is_prose = _NOTE.fullmatch(first) or (layout.numeric and first.count(" ") > 2)
        return not fits or misplaced or bool(is_prose)


def without_summaries(table: Columns) -> Columns:
    """Return a table without the rows that give totals, means and the like of the others.

    A word such as "average" may be a category. So it counts only in a column of numbers or dates,
    or else if no row of data has it and the row's numbers or its place at the end bear it out.
    """
    first, labels = next(iter(table.arrays.items()))
    named = np.zeros(len(table), dtype=bool)
    if labels.dtype == object:
        initials = labels.astype("U1").view(np.uint32)
        words = (initials >= ord("A")) | (initials == ord(" "))  # no date or number is looked at
        named[words] = map_cells(labels[words], lambda c: bool(_SUMMARY.fullmatch(c.strip())), bool)
    rows = np.flatnonzero(named).tolist()
    if not rows or named.all() or (first in table.words and not is_date(labels[named.argmin()])):
        rows = [*_summaries(table, labels, named)]
    if not rows:
        return table
    note(f"{len(rows):,} row(s) sum up the others and were left out, first {table.where(rows[0])}")
    return table.rows(np.delete(np.arange(len(table)), rows)).converted()


def _summaries(table: Columns, labels: np.ndarray, named: np.ndarray) -> Iterator[int]:
    """Yield the summaries among the rows ``named`` like one. A last total needs no name."""
    numeric, start = [each for each in table.arrays.values() if each.dtype != object][:50], 0
    for row in sorted({*np.flatnonzero(named)[-_MOST_SUMMARIES:].tolist(), len(table) - 1}):
        if named[start:row].any():  # it recurs, as a category does
            return
        shown = [each for each in numeric if abs(each[row] * 1.0) > (not named[row])]
        fits = [np.isclose(each[row], np.nansum(each[start:row]), rtol=1e-4) for each in shown]
        if named[row]:
            is_plain = row > 1 and (start == row or re.match(_PLAIN, labels[row].strip().lower()))
            adds_up = row - start > 1 and 2 * sum(fits) > len(fits)
        else:
            is_plain, adds_up = False, row > 7 and len(fits) > 1 and all(fits)
        if adds_up or (is_plain and named[row:].all()):
            yield row
            start = row + 1
