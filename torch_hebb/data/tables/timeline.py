"""When each row of a series was taken: the order of the rows, and the jumps between them."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from torch_hebb.data.messages import note
from torch_hebb.data.tables.source import map_cells
from torch_hebb.data.tables.times import CYCLES, are_dates, are_times, parse_times, tells_time
from torch_hebb.data.tables.values import Where

_DAY = 86_400
_DATE_PARTS = ("year", "yr", "jahr"), ("month", "monat"), ("day", "doy", "tag")


class Times(NamedTuple):
    """The time of each row, and the columns that tell it.

    Attributes:
        kind: A "date" is in seconds and names its century, so it is safe to sort by. A "cycle",
            such as the time of day, may wrap around. Anything else is a "count".
    """

    values: np.ndarray
    kind: Literal["date", "cycle", "count"]
    columns: list[str]

    def at(self, rows: np.ndarray) -> "Times":
        """Return the times of some rows."""
        return self._replace(values=self.values[rows])


def find_times(index: Mapping[str, np.ndarray], where: Where, *, strict: bool) -> Times | None:
    """Return the times that the columns of dates give, or else those that the counters give.

    If ``strict``, text that is named like a time is refused where nothing else orders the rows.
    """
    texts = {name: cells for name, cells in index.items() if cells.dtype == object}
    dates = {name: cells for name, cells in texts.items() if are_times(cells)}
    counters = {name: column for name, column in index.items() if name not in texts}
    if not (dates or counters):
        counters = {n: _numbered(n, c) for n, c in texts.items() if strict and tells_time(n)}
    if not dates:
        return _from_counters(counters) if counters else None
    clocks = [cells for cells in dates.values() if ":" in cells[0][:3]]
    days = [cells for cells in dates.values() if ":" not in cells[0][:3]]
    parts = [days[0]] if days and ":" in days[0][0] else days[:1] + clocks[:1]
    times = np.sum([parse_times(cells) for cells in parts], axis=0)
    if np.isnan(times).any():
        row = int(np.isnan(times).argmax())
        cell = " ".join(cells[row] for cells in parts)
        raise ValueError(f"{where(row)}: expected a date or time, got {cell[:40]!r}")
    for name, column in counters.items():
        if not np.any(times % _DAY):
            times = times + 3600 * np.nan_to_num(column) * (name.lower() == "hour")
    has_century = re.search(r"\d{4}", re.sub(r"\d+:[\d:.+-]+", "", parts[0][0]))
    return Times(times, "date" if has_century else "cycle", [*dates, *counters])


def _numbered(name: str, cells: np.ndarray) -> np.ndarray:
    """Return the numbers in labels such as "week 3" or "T3"."""
    forms = {re.sub(r"\d+", "0", cell) for cell in {*cells}}
    if len(forms) > 1 or forms.pop().count("0") != 1:
        raise ValueError(
            f"{name!r} holds no times that can be read, such as {cells[0][:40]!r}; write them as "
            "in 2024-01-31, or set index to no if the rows are in order, earliest first"
        )
    return map_cells(cells, lambda cell: float(re.sub(r"\D", "", cell)[:15]), float)


def _from_counters(counters: Mapping[str, np.ndarray]) -> Times:
    names = list(counters)
    columns = {n.lower(): pd.Series(c).ffill().bfill().to_numpy() for n, c in counters.items()}
    year, month, day = (next((n for n in part if n in columns), None) for part in _DATE_PARTS)
    if day and (year or month) and columns[day].max() > 27:
        months = 12 * (columns.pop(year) if year else 2000) + (columns.pop(month) if month else 1)
        columns[day] = _days(months, columns[day])
    digits = [_on_even_scale(column) for column in columns.values()]
    # Of year, month and day, the one that changes least often is the most significant.
    digits.sort(key=lambda column: (np.count_nonzero(np.diff(column)), -column.max()))
    times = digits[0]
    for digit in digits[1:]:
        if len(np.unique(digit)) == len(digit):  # it tells the time by itself
            times = times if len(np.unique(times)) == len(times) else digit
        elif np.ptp(digit) and len(np.unique(times + 1j * digit)) > len(np.unique(times)):
            times = times * (np.ptp(digit) + np.diff(np.unique(digit)).min()) + digit
    wraps = all(re.fullmatch(CYCLES, name.lower()) for name in names)
    return Times(times, "cycle" if wraps else "count", names)


def _on_even_scale(column: np.ndarray) -> np.ndarray:
    """Count the days in numbers like 20240131, and the months in numbers like 202401."""
    if are_dates(column):
        return _days(column // 10_000 * 12 + column // 100 % 100, column % 100)
    return column // 100 * 12 + column % 100 if are_dates(100 * column + 1) else column


def _days(months: np.ndarray | int, days: np.ndarray) -> np.ndarray:
    """Return the days since 1970, given 12 · year + month and the day of the month."""
    first = (np.clip(months, 0, 1e6) - 12 * 1970 - 1).astype(int).astype("datetime64[M]")
    return first.astype("datetime64[D]").astype(float) + days - 1


def restarts(times: Times) -> np.ndarray:
    """Return the trial of each row. A counter that returns to its start begins a new one."""
    values, steps = times.values, np.diff(times.values)
    again = steps < 0
    from_start = np.all(values[1:][again] == values[0]) and 0 < again.sum() < np.sum(steps > 0)
    if times.kind != "count" or not from_start:
        return np.zeros(len(values), dtype=int)
    note(f"the time starts anew, so the rows were taken as {again.sum() + 1:,} trials")
    return np.append(0, again.cumsum())


def order_rows(times: Times, subject: np.ndarray, where: Where) -> np.ndarray:
    """Return the order that puts each subject's rows together, with the earliest first."""
    if np.all(np.diff(times.values) > 0) and not subject.any():
        return np.arange(len(subject))
    order, by_time = np.argsort(subject, kind="stable"), np.lexsort((times.values, subject))
    within = np.diff(subject[order]) == 0
    is_unique = np.diff(times.values[by_time])[within].all()
    steps = np.diff(times.values[order])[within]
    may_wrap = times.kind == "cycle" and np.sum(steps < 0) <= subject.max() + 1
    if subject.any() and is_unique and not may_wrap:
        return by_time
    if np.sum(steps < 0) > np.sum(steps > 0):
        order = np.lexsort((-np.arange(len(order)), subject))
    backward = np.flatnonzero(within & (np.diff(times.values[order]) < 0))
    if not len(backward):
        return order
    first = where(order[backward[0] + 1])
    if times.kind == "date" and is_unique:
        note(f"{first} is out of order, so the rows were sorted by date")
        return by_time
    if len(backward) > max(subject.max() + 1, len(steps) / 10):
        raise ValueError(
            f"{first} goes back in time; sort the rows, with one row a time step, or set by to the "
            "column that tells the subjects apart"
        )
    # This is midnight, the end of summer time, or a second recording.
    note(f"{first} goes back in time; the rows were taken as they stand")
    return order


def count_steps(times: Times, within: np.ndarray, where: Where, lacks_by: bool) -> np.ndarray:
    """Return the steps between ordered rows. ``within`` is false where the subject changes."""
    values = times.values
    if times.kind == "date" and _are_working_days(values):
        note("no date is on a weekend, so Monday counts as one step after Friday")
        days = (values // _DAY).astype(int).astype("datetime64[D]")
        values = np.busday_count(days[0], days).astype(float)
    spans = np.diff(values)
    if not np.any(within & (spans > 0)):
        return within.astype(int)
    lengths = spans / np.quantile(spans[within & (spans > 0)], 0.5, method="lower")
    if (repeats := within & (lengths == 0)).any():
        problem = f"{repeats.sum():,} row(s) repeat a time, first {where(repeats.argmax() + 1)}"
        if lacks_by and repeats.mean() > 0.25:
            raise ValueError(
                f"{problem}; set by to the column that tells the subjects apart, or to none if "
                "each row is a step of one series"
            )
        note(f"{problem}; each still counts as one step")
    if (gaps := within & (lengths > 1.5)).any():
        first = where(gaps.argmax() + 1)
        note(f"{gaps.sum():,} row(s) follow a gap in time, first {first}; no lag spans it")
    steps = np.where(lengths < 0, 2, lengths.clip(1, 1e9).round())
    return np.where(within, steps, 0).astype(int)


def _are_working_days(seconds: np.ndarray) -> bool:
    days = np.unique(seconds // _DAY)
    if len(days) < 15 or len(days) < len(np.unique(seconds)) or np.median(np.diff(days)) != 1:
        return False
    return bool(np.is_busday(days.astype(int).astype("datetime64[D]")).all())
