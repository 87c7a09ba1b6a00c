"""A table as a time series: its subjects told apart, its rows in order, and its flaws reported."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_hebb.data.messages import listed, note, reporting, some
from torch_hebb.data.tables import subjects, timeline
from torch_hebb.data.tables.read import assemble, sort_out
from torch_hebb.data.tables.source import Columns, Source, TableLike, find_column
from torch_hebb.data.tables.source.cells import is_number
from torch_hebb.data.tables.table import Table
from torch_hebb.data.tables.times import is_date
from torch_hebb.data.tables.values import Missing

By = str | int | Sequence[str | int] | None

_YEAR = re.compile(r"[A-Za-z_ ]{0,5}(1[89]|20)\d\d(\.0|\D.*)?")
_UPRIGHT = "so the table looks transposed; each row must be a time step, and each column a variable"


def read_series(
    path: TableLike,
    *,
    header: bool | None = None,
    index: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    key: str | None = None,
    by: By = None,
    missing: Missing = None,
) -> Table:
    """Read a table with one row a time step and one column a variable, earliest row first.

    A date, time or index column decides the order. In a long table, the rows of each subject are
    put together, and :meth:`Table.trials` returns them apart. Warnings count missing values and
    gaps in time, and name constant columns and a subject column that was guessed. A value that is
    far from all others in its column is refused, unless ``missing`` is given.

    Args:
        path: The file or the object. All arguments but ``by`` are as for :func:`read_table`.
        by: The column that tells subjects or trials apart, by its name or its number from 1, or
            several such columns. False means that there is none. By default it is found
            from the file.
    """
    with reporting(path):
        source = Source(path, header=header, decimal=decimal, encoding=encoding, key=key)
        if isinstance(source.content, np.ndarray):
            raise ValueError(f"expected an array of (time, variables), got {source.content.shape}")
        table, aside = sort_out(source.read(), index, False)
        aside, order, steps = _arrange(table, aside, by, index is not False)
        series = assemble(table.rows(order), aside, missing, strict=True)
        _report_flaws(series, np.append(0, np.flatnonzero(steps == 0) + 1))
    return replace(series, steps=np.append(0, steps).astype(int))


def _arrange(
    table: Columns, aside: list[str], by: By, find_time: bool
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the columns of subjects and times, the order of the rows, and their steps in time."""
    columns, keys = table.arrays, []
    if not (by is None or by is False or (by == "none" and by not in columns)):
        keys = [find_column("by", name, [*columns]) for name in np.ravel(by).tolist()]
    measured = [name for name in columns if name not in table.words and name not in aside]
    unset = [name for name in measured if find_time and name not in keys]
    clocks, row_numbers = subjects.find_clocks(columns, aside, unset)

    def find_times(names: list[str]) -> timeline.Times | None:
        others = {name: columns[name] for name in names if name not in keys}
        return timeline.find_times(others, table.where, strict=find_time)

    if not (times := find_times(clocks)) and find_time:
        _refuse_transposed(measured[-50:], table)
    if by is None:
        others = {n: c for n, c in columns.items() if not (times and n in times.columns)}
        keys = subjects.find_subject_columns(others, times.values if times else None)
    subject = _subject_of_rows(table, keys)
    if by is None and subject.any():
        count = f"{subject.max() + 1:,} subjects or trials"
        note(f"{listed(keys)} was taken to tell {count} apart; set by to say which column does")
    elif by is None and times and not keys:
        subject = timeline.restarts(times)
    if subject.any():
        clocks += [name for name in unset if subjects.counts_within(subject, name, columns[name])]
        times = find_times(clocks)

    aside = list(dict.fromkeys([*aside, *clocks, *keys, *row_numbers]))
    if not (times := times or find_times(row_numbers)):
        order = subject.argsort(kind="stable")
        return aside, order, np.diff(subject[order]) == 0
    rows = np.arange(len(table))
    if times.kind != "cycle" and not np.all(np.diff(times.values) > 0):
        whole = subjects.codes(subject, times.values, *(columns[name] for name in measured))
        if copies := len(table) - len(rows := np.unique(whole, return_index=True)[1]):
            note(f"{copies:,} row(s) copy an earlier one, time and all, and were left out")
    rows = rows[timeline.order_rows(times.at(rows), subject[rows], lambda n: table.where(rows[n]))]
    within = np.diff(subject[rows]) == 0
    steps = timeline.count_steps(times.at(rows), within, lambda n: table.where(rows[n]), by is None)
    return aside, rows, steps


def _subject_of_rows(table: Columns, keys: list[str]) -> np.ndarray:
    """Number the subjects from 0, and report any that is too short to count."""
    for name in keys:
        if (blank := subjects.are_blank(table.arrays[name])).any():
            raise ValueError(
                f"{table.where(int(blank.argmax()))} has no value in {name!r}, which tells the "
                "subjects apart; fill it in on every row, or set by"
            )
    subject = subjects.codes(np.zeros(len(table)), *(table.arrays[name] for name in keys))
    if keys and (short := np.bincount(subject) < 3).any():
        note(
            f"{short.sum():,} subject(s) have fewer than three rows, which is too few to show a "
            f"link, first in {table.where(int(short[subject].argmax()))}; is a name misspelt?"
        )
    return subject


def _refuse_transposed(names: list[str], table: Columns) -> None:
    dated = sum(bool(_YEAR.fullmatch(n)) or (not is_number(n) and is_date(n)) for n in names)
    first = np.array([table.arrays[name][0] for name in names])
    are_years = np.all((first >= 1800) & (first < 2100)) and np.all(abs(np.diff(first)) == 1)
    if len(names) >= 3 and (dated >= 0.8 * len(names) or are_years):
        raise ValueError(f"years or dates head the columns, {_UPRIGHT}. If it is, set index to no")


def _report_flaws(table: Table, starts: np.ndarray) -> None:
    """Report what may spoil a series, given the row at which each subject ``starts``."""
    rows, columns = table.values.shape
    if columns >= max(50, 5 * rows):
        note(f"there are {columns:,} columns and only {rows:,} rows, {_UPRIGHT}")
    if (missing := np.isnan(table.values).sum(axis=0)).any():
        counts = [f"{missing[c]:,} in {table.names[c]!r}" for c in np.flatnonzero(missing)]
        note(f"{missing.sum():,} missing value(s): {some(counts)}")
    steps = np.diff(table.values[:, 0])
    if not table.index and len(steps) >= 10 and (np.all(steps > 0) or np.all(steps < 0)):
        note(f"column {table.names[0]!r} only moves one way; if it tells the time, set index")
    lows, highs = np.fmin.reduceat(table.values, starts), np.fmax.reduceat(table.values, starts)
    scope = " within each subject" if len(starts) > 1 else ""
    for c in np.flatnonzero(~(lows < highs).any(axis=0)):
        note(f"column {table.names[c]!r} is constant{scope}, so it can have no links")
