"""A table as a time series: rows put in order of time, and its flaws reported."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torch_hebb._files import StrPath
from torch_hebb.data.tables.read import Table, read_table
from torch_hebb.data.tables.times import is_date, is_dated, parse_times

_SENTINELS = (-999.0, -999.9, -9999.0, -99999.0)


def read_series(
    path: StrPath,
    *,
    header: bool | None = None,
    index: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a table with one row a time step and one column a variable, earliest row first.

    The arguments are those of :func:`read_table`. A date, time or index column decides the order.
    Warnings count missing values and gaps in time, and name constant columns.
    """
    table = read_table(path, header=header, index=index, decimal=decimal, encoding=encoding)
    notes: list[str] = []
    try:
        if table.values.ndim != 2:
            raise ValueError(f"expected an array of (time, variables), got {table.values.shape}")
        order = _time_order(table, notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in (*notes, *_flaws(table)):
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return replace(
        table,
        values=table.values[order],
        index={name: _take(column, order) for name, column in table.index.items()},
        lines=None if table.lines is None else table.lines[order],
    )


def _take(column: list[str] | np.ndarray, order: np.ndarray) -> list[str] | np.ndarray:
    return column[order] if isinstance(column, np.ndarray) else [column[n] for n in order]


def _where(table: Table, row: int) -> str:
    return f"row {row + 1}" if table.lines is None else f"line {table.lines[row]}"


def _time_order(table: Table, notes: list[str]) -> np.ndarray:
    order = np.arange(len(table.values))
    times, is_absolute = _times(table, notes)
    steps = np.diff(times)
    if not np.any(steps):
        return order
    if np.sum(steps < 0) > np.sum(steps > 0):
        order = order[::-1]
    backward = np.flatnonzero(np.diff(times[order]) < 0)
    if len(backward):
        where = _where(table, order[backward[0] + 1])
        if is_absolute and len(np.unique(times)) == len(times):
            notes.append(f"{where} is out of order, so the rows were sorted by date")
            order = np.argsort(times)
        elif len(backward) > max(1, len(steps) / 10):
            raise ValueError(f"{where} goes back in time; sort the rows, with one row a time step")
        else:  # midnight, the end of summer time, or a second recording
            notes.append(f"{where} goes back in time; the rows were taken as they stand")

    steps = np.diff(times[order])
    odd_steps = {"repeat a time": steps == 0}
    if is_absolute:
        odd_steps["follow a gap in time"] = steps > 1.5 * np.median(steps[steps > 0])
    for what, odd in odd_steps.items():
        if odd.any():
            notes.append(
                f"{odd.sum():,} row(s) {what}, first {_where(table, order[odd.argmax() + 1])}; "
                "each row still counts as one step"
            )
    return order


def _times(table: Table, notes: list[str]) -> tuple[np.ndarray, bool]:
    """When each row was taken, and whether that is a full date, which is safe to sort by."""
    texts = {name: cells for name, cells in table.index.items() if isinstance(cells, list)}
    dates = [cells for cells in texts.values() if is_date(cells[len(cells) // 2])]
    if dates:
        clocks = [cells for cells in dates if ":" in cells[0][:3]]
        days = [cells for cells in dates if cells not in clocks]
        parts = [days[0]] if days and ":" in days[0][0] else days[:1] + clocks[:1]
        times = np.sum([parse_times(cells) for cells in parts], axis=0)
        if np.isnan(times).any():
            row = int(np.isnan(times).argmax())
            cell = " ".join(cells[row] for cells in parts)
            raise ValueError(f"{_where(table, row)}: expected a date or time, got {cell[:40]!r}")
        return times, is_dated(parts[0][0])

    counters = [column for column in table.index.values() if isinstance(column, np.ndarray)]
    if not counters:
        for name, cells in texts.items():
            notes.append(
                f"{name!r} holds no dates that can be read, such as {cells[0][:40]!r}; "
                "the first row was taken as the earliest"
            )
        return np.zeros(0), False
    # Of year, month and day, the one that changes least often is the most significant.
    counters.sort(key=lambda column: (np.count_nonzero(np.diff(column)), -column.max()))
    return np.unique(np.stack(counters, axis=1), axis=0, return_inverse=True)[1].ravel(), False


def _flaws(table: Table) -> Iterator[str]:
    missing = np.isnan(table.values).sum(axis=0)
    if missing.any():
        counts = [f"{n:,} in {name!r}" for name, n in zip(table.names, missing, strict=True) if n]
        listed = ", ".join(counts[:8]) + (", ..." if len(counts) > 8 else "")
        yield f"{missing.sum():,} missing value(s) are skipped pairwise: {listed}"
    steps = np.diff(table.values[:, 0])
    if not table.index and len(steps) >= 10 and (np.all(steps > 0) or np.all(steps < 0)):
        yield f"column {table.names[0]!r} only moves one way; if it tells the time, set index"
    lows, highs = np.nanmin(table.values, axis=0), np.nanmax(table.values, axis=0)
    for name, low, high in zip(table.names, lows, highs, strict=True):
        if low == high:
            yield f"column {name!r} is constant, so it can have no links"
        elif low in _SENTINELS:
            yield f"column {name!r} holds {low:g}; if that marks a missing value, empty those cells"
