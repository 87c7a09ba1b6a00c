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
    first, last = next(iter(table.arrays)), len(table) - 1
    labels, named = table.arrays[first], np.zeros(len(table), dtype=bool)
    if labels.dtype == object:
        initials = labels.astype("U1").view(np.uint32)
        lettered = (initials >= ord("A")) | (initials == ord(" "))  # no date or number is looked at
        named[lettered] = map_cells(
            labels[lettered], lambda c: bool(_SUMMARY.fullmatch(c.strip())), bool
        )
    measured = [name for name in table.numeric if name != first or not named.any()]
    is_summary, start = np.zeros(len(table), dtype=bool), 0
    if not named.any():
        is_summary[last] = last >= 8 and _is_bare_total(table, measured)
    else:
        values = np.transpose([table.parsed(name)[0] for name in measured[:50]] or [named * np.nan])
        usual = str(labels[named.argmin()])
        is_misplaced = not named.all() and (first in table.numeric or is_date(usual))
        for row in np.flatnonzero(named)[-_MOST_SUMMARIES:].tolist():
            ends_names = row == last > 1 and _is_total(labels[row]) and len({*labels}) > last
            is_last = named[row:].all()
            recurs = named[start:row].any()  # as a category does
            adds_up = not recurs and _sums_up(values[row], values[start:row], or_mean=is_last)
            is_summary[row] = (
                is_misplaced or adds_up or ends_names or (is_last and start == row > 0)
            )
            start = row + 1 if is_summary[row] else start
    if not is_summary.any():
        return table
    notes.append(
        f"{is_summary.sum():,} row(s) sum up the others and were left out, "
        f"first {table.where(int(is_summary.argmax()))}"
    )
    return table.rows(~is_summary)


def _is_total(label: str) -> bool:
    return re.match(_TOTAL, label.strip(), re.IGNORECASE) is not None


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


def _is_bare_total(table: Columns, measured: list[str]) -> bool:
    columns = (table.parsed(name)[0] for name in measured)
    filled = (column for column in columns if np.isfinite(column[-1]))
    fits = (
        abs(column[-1]) > 1 and np.isclose(column[-1], np.nansum(column[:-1])) for column in filled
    )
    return next(fits, False) and next(fits, False) and all(fits)
