"""The rows under a header that are no data: comments, remarks and totals."""

import re
from dataclasses import dataclass, field
from operator import eq

import numpy as np

from torch_hebb.data.tables.source.cells import Row, folded, is_number, is_word
from torch_hebb.data.tables.source.columns import Columns, map_cells
from torch_hebb.data.tables.source.layout import Layout
from torch_hebb.data.tables.times import is_date

_TOTAL = r"(grand |sub-?)?totals?|gesamt|insgesamt"
_SUMMARY = re.compile(
    rf"(({_TOTAL})( .*)?|all|summe?|mean|average|mittelwert|median|sd|std|min|max|count):?",
    re.IGNORECASE,
)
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

    def report(self, lines: np.ndarray, notes: list[str]) -> None:
        """Refuse a remark among the ``lines`` of data, and note what was left out."""
        if not len(lines):
            raise ValueError("expected rows under the header, but found none")
        if self.commented:
            notes.append(
                f"{len(self.commented):,} row(s) are commented out with # and were left out, "
                f"first line {self.commented[0]}"
            )
        for line, cells in self.remarks[:1]:
            if line < lines[-1]:
                raise ValueError(f"line {line}: {cells[0][:40]!r} interrupts the data; delete it")
            notes.append(f"line {line} ({cells[0][:40]!r}) and any below were left out")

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
        return (
            not fits
            or misplaced
            or bool(_NOTE.fullmatch(first))
            or (bool(layout.numeric) and first.count(" ") > 2)
        )


def without_summaries(table: Columns, notes: list[str]) -> Columns:
    """Return a table without the rows that give totals, means and the like of the others.

    A word such as "average" may be a category. So it counts only in a column of numbers or dates,
    if the row's numbers bear it out, or beneath such a row. A last total needs no label.
    """
    labels = next(iter(table.arrays.values()))
    named = np.zeros(len(table), dtype=bool)
    if labels.dtype == object:
        initials = labels.astype("U1").view(np.uint32)
        words = (initials >= ord("A")) | (initials == ord(" "))  # no date or number is looked at
        named[words] = map_cells(labels[words], lambda c: bool(_SUMMARY.fullmatch(c.strip())), bool)
    rows = _summaries(table, named) if named.any() else [len(table) - 1] * _ends_in_total(table)
    if not rows:
        return table
    notes.append(
        f"{len(rows):,} row(s) sum up the others and were left out, first {table.where(rows[0])}"
    )
    return table.rows(np.delete(np.arange(len(table)), rows))


def _summaries(table: Columns, named: np.ndarray) -> list[int]:
    """Return those of the rows that are ``named`` like a summary which are one."""
    first, labels = next(iter(table.arrays.items()))
    if not named.all() and (first in table.numeric or is_date(labels[named.argmin()])):
        return np.flatnonzero(named).tolist()
    values = np.transpose(
        [table.parsed(name)[0] for name in table.numeric[:50]] or [named * np.nan]
    )
    rows, start = [], 0
    for row in np.flatnonzero(named)[-_MOST_SUMMARIES:].tolist():
        at_end, recurs = bool(named[row:].all()), named[start:row].any()  # as a category does
        is_total = at_end and row > 1 and re.match(_TOTAL, labels[row].strip().lower())
        if (
            (is_total and len({*labels}) == len(labels))
            or (at_end and start == row > 0)
            or (not recurs and _sums_up(values[row], values[start:row], or_mean=at_end))
        ):
            rows.append(row)
            start = row + 1
    return rows


def _sums_up(row: np.ndarray, above: np.ndarray, *, or_mean: bool) -> bool:
    """Return whether most numbers of a row are the sums, or the means, of their columns."""
    shown = np.isfinite(row) & (row != 0)
    if len(above) < 2 or not shown.any():
        return False
    sums, counts = np.nansum(above, axis=0), np.isfinite(above).sum(axis=0).clip(1)
    # A mean is rounded, but a single row may be close to it by chance.
    slack = 0.02 * np.sqrt(np.nansum((above - sums / counts) ** 2, axis=0) / counts)
    fits = np.isclose(row, sums, rtol=1e-4), abs(row - sums / counts) < slack * or_mean
    return any(fit[shown].mean() > 0.5 for fit in fits)


def _ends_in_total(table: Columns) -> bool:
    """Return whether the last row adds up each column that it has a number in, and two at least."""
    columns = (table.parsed(name)[0] for name in table.numeric if len(table) > 8)
    filled = (each for each in columns if np.isfinite(each[-1]))
    fits = (abs(each[-1]) > 1 and np.isclose(each[-1], np.nansum(each[:-1])) for each in filled)
    return bool(next(fits, False) and next(fits, False) and all(fits))
