"""A table as a time series: its subjects told apart, its rows in order, and its flaws reported."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from torch_hebb.data.tables import subjects, timeline
from torch_hebb.data.tables.read import Parts, assemble, sort_out
from torch_hebb.data.tables.source import Columns, Source, TableLike, reporting
from torch_hebb.data.tables.source.cells import is_number, listed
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
        header: Whether a row of column names comes before the data.
        index: Whether the first column counts or labels the rows.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The code page of a file that is not Unicode.
        key: The name of the sheet or the array to read.
        by: The column that tells subjects or trials apart, by its name or its number from 1, or
            several such columns. False means that there is none. By default it is found
            from the file.
        missing: The numbers that mark a missing value, or False for none.
    """
    with reporting(path) as notes:
        source = Source(path, notes, header=header, decimal=decimal, encoding=encoding, key=key)
        if isinstance(source.content, np.ndarray):
            raise ValueError(f"expected an array of (time, variables), got {source.content.shape}")
        table = source.read()
        parts = sort_out(table, index, False, notes)
        aside, order, steps = _arrange(parts, table, by, index is not False, notes)
        ordered = {name: column[order] for name, column in parts.columns.items()}
        parts = Parts(ordered, [name for name in parts.measured if name not in aside], aside)
        series = assemble(parts, table.rows(order), missing, notes, refuses_slips=True)
        series = replace(series, steps=np.append(0, steps).astype(int))
        notes += _flaws(series)
    return series


def _arrange(
    parts: Parts, table: Columns, by: By, find_time: bool, notes: list[str]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the columns of subjects and times, the order of the rows, and their steps in time."""
    columns = parts.columns
    keys = (
        []
        if by is None or by is False or (by == "none" and by not in columns)
        else _named(by, columns)
    )
    unset = {name: columns[name] for name in parts.measured if find_time and name not in keys}
    clocks = {n: columns[n] for n in parts.aside if not subjects.is_repeated_id(n, columns[n])}
    clocks |= {n: c for n, c in unset.items() if subjects.is_named_time(n, c)}
    row_numbers = {n: clocks.pop(n) for n in list(clocks) if subjects.numbers_rows(n, clocks[n])}
    alone = len(clocks) == 1
    clocks = {n: c for n, c in clocks.items() if not subjects.may_number_subjects(n, c, alone)}

    def find_times(candidates: Mapping[str, np.ndarray]) -> timeline.Times | None:
        others = {n: c for n, c in candidates.items() if n not in keys}
        return timeline.find_times(others, table.where, strict=find_time)

    if not (times := find_times(clocks)) and find_time:
        _refuse_transposed(parts)
    if by is None:
        others = {n: c for n, c in columns.items() if not (times and n in times.columns)}
        keys = subjects.find_subject_columns(others, times.values if times else None)
    subject = np.zeros(len(table), dtype=int)
    if keys:
        subject = _subject_of_rows({name: columns[name] for name in keys}, table.where, notes)
        if by is None and subject.any():
            notes.append(
                f"{listed(keys)} was taken to tell {subject.max() + 1:,} subjects or trials apart; "
                "set by to say which column does"
            )
    elif times and by is None:
        subject = timeline.restarts(times, notes)
    if subject.any():
        clocks |= {n: c for n, c in unset.items() if subjects.counts_within(subject, n, c)}
        times = find_times(clocks)

    aside = list(dict.fromkeys([*parts.aside, *clocks, *row_numbers, *keys]))
    if not (times := times or find_times(row_numbers)):
        order = subject.argsort(kind="stable")
        return aside, order, np.diff(subject[order]) == 0
    rows = np.arange(len(table))
    if times.kind != "cycle" and not np.all(np.diff(times.values) > 0):
        whole = subjects.codes(subject, times.values, *(columns[name] for name in parts.measured))
        rows = np.unique(whole, return_index=True)[1]
        if copies := len(table) - len(rows):
            notes.append(f"{copies:,} row(s) copy an earlier one, time and all, and were left out")
    times, subject = times._replace(values=times.values[rows]), subject[rows]
    order = timeline.order_rows(times, subject, lambda n: table.where(rows[n]), notes)
    ordered, within = times._replace(values=times.values[order]), np.diff(subject[order]) == 0
    rows = rows[order]
    steps = timeline.count_steps(ordered, within, lambda n: table.where(rows[n]), by is None, notes)
    return aside, rows, steps


def _named(by: str | int | Sequence[str | int], columns: Mapping[str, np.ndarray]) -> list[str]:
    names = [str(by)] if isinstance(by, str | int) else [str(name) for name in by]
    for position, name in enumerate(names):
        if name not in columns and name.isdecimal() and 0 < int(name) <= len(columns):
            names[position] = list(columns)[int(name) - 1]
    if absent := [name for name in names if name not in columns]:
        raise ValueError(f"by names no column, as {absent[0]!r} is not among {listed([*columns])}")
    return names


def _subject_of_rows(
    keys: Mapping[str, np.ndarray], where: timeline.Where, notes: list[str]
) -> np.ndarray:
    """Number the subjects from 0, and report any that is too short to count."""
    for name, column in keys.items():
        if (blank := subjects.are_blank(column)).any():
            raise ValueError(
                f"{where(int(blank.argmax()))} has no value in {name!r}, which tells the "
                "subjects apart; fill it in on every row, or set by"
            )
    subject = subjects.codes(*keys.values())
    if (short := np.bincount(subject) < 3).any():
        notes.append(
            f"{short.sum():,} subject(s) have fewer than three rows, which is too few to show a "
            f"link, first in {where(int(short[subject].argmax()))}; is a name misspelt?"
        )
    return subject


def _refuse_transposed(parts: Parts) -> None:
    names = parts.measured[-50:]
    dated = sum(bool(_YEAR.fullmatch(n)) or (not is_number(n) and is_date(n)) for n in names)
    first = np.array([parts.columns[name][0] for name in names])
    if len(names) >= 3 and (
        dated >= 0.8 * len(names) or (1800 <= first[0] < 2100 and np.all(abs(np.diff(first)) == 1))
    ):
        raise ValueError(
            f"the columns are headed by years or dates, {_UPRIGHT}. If it is, set index to no"
        )


def _flaws(table: Table) -> Iterator[str]:
    rows, columns = table.values.shape
    if columns >= max(50, 5 * rows):
        yield f"there are {columns:,} columns and only {rows:,} rows, {_UPRIGHT}"
    missing = np.isnan(table.values).sum(axis=0)
    if missing.any():
        worst = [c for c in np.sort(np.argsort(-missing, kind="stable")[:8]) if missing[c]]
        counts = ", ".join(f"{missing[c]:,} in {table.names[c]!r}" for c in worst)
        more = ", ..." if np.count_nonzero(missing) > 8 else ""
        yield f"{missing.sum():,} missing value(s): {counts}{more}"
    steps = np.diff(table.values[:, 0])
    if not table.index and len(steps) >= 10 and (np.all(steps > 0) or np.all(steps < 0)):
        yield f"column {table.names[0]!r} only moves one way; if it tells the time, set index"
    starts = [0] if table.steps is None else np.flatnonzero(table.steps == 0)
    lows, highs = np.fmin.reduceat(table.values, starts), np.fmax.reduceat(table.values, starts)
    scope = " within each subject" if len(starts) > 1 else ""
    for name, varies in zip(table.names, (lows < highs).sum(0), strict=True):
        if not varies:
            yield f"column {name!r} is constant{scope}, so it can have no links"
