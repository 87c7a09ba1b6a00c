"""Columns that say when, or which: dates, clock times and counters."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache

import numpy as np
import pandas as pd
from dateutil import parser

ROW_NUMBERS = r"#|unnamed: ?\d+|index|idx|id|row|no\.?|nr\.?"
CYCLES = "quarter|month|monat|week|day|doy|tag|hour|minute"
_CALENDAR = f"year|yr|jahr|{CYCLES}"
_LABEL_NAME = re.compile(f"|{ROW_NUMBERS}")
_TIME_NAME = re.compile(
    rf"(^|[\W_])({_CALENDAR}|t|ts|sec|second|time|date|datetime|timestamp|epoch|step|timestep|tick|frame"
    r"|sample|period|iteration|datum|zeit|fecha|temps|tiempo)s?($|[\W_])"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_CLOCK = re.compile(r"(?<!\d)\d{1,2}:\d\d.*")
_QUARTER = re.compile(r"[- ]?Q([1-4])[- ]?", re.IGNORECASE)
_PERIOD = re.compile(r"(\d{4})[- ]?([mwhs])(\d\d?)", re.IGNORECASE)  # 2001m7, 2001w30, 2001h2
_QUANTITY = re.compile(r"[-+]?[\d.,]+ ?[hms]")  # dateutil takes "5 m" for five minutes
_CODE = re.compile(r"(?!Q\d)[A-Z]{1,2}[-_ ]?\d+|\d+[A-Z]", re.IGNORECASE)  # and "T1" for a day
_DAY_AND_MONTH = re.compile(r"(?<![-\d./])(\d\d?)[-./](\d\d?)[-./](\d\d+)")
_MONTH_AND_YEAR = re.compile(r"[^\W\d]{3}[- ]\d\d")  # Excel's Jan-24
_MONTHS = (
    "januar janv janvier ene enero, februar févr février febrero, mär mrz märz mars marzo, "
    "avr avril abr abril, mai mayo, juni juin junio, juli juil juillet julio, août ago agosto, "
    "septembre septiembre, okt oktober octobre octubre, novembre noviembre, "
    "dez dezember déc décembre dic diciembre"
)
_EPOCH = datetime(2000, 1, 1)


class _Words(parser.parserinfo):
    """The months in English, German, French and Spanish."""

    MONTHS = [  # noqa: RUF012
        (*english, *others.split())
        for english, others in zip(parser.parserinfo.MONTHS, _MONTHS.split(","), strict=True)
    ]


_PARSER = parser.parser(_Words())


def is_time_name(name: str) -> bool:
    """Return whether a column's name suggests a time or a counter."""
    return bool(_LABEL_NAME.fullmatch(name.lower())) or tells_time(name)


def tells_time(name: str) -> bool:
    """Return whether a column's name suggests a time, and not just a number for each row."""
    return _TIME_NAME.search(name.lower()) is not None


def is_counter(column: np.ndarray, name: str | None, *, first: bool) -> bool:
    """Return whether a column of numbers counts the rows, rather than measures something.

    A name alone decides little, since "T" may be a temperature and "time" a reaction time. Values
    alone decide only in the first column, and never for 0/1 or ±1 patterns.
    """
    column = column[~np.isnan(column)]
    steps = np.diff(column)
    if name is not None:
        whole = bool(np.all(column == np.round(column)))
        if whole and column.max() > 1 and re.fullmatch(_CALENDAR, name.lower()):
            return True
        if first and _LABEL_NAME.fullmatch(name.lower()) and np.all(steps != 0):
            return True
    if len(np.unique(column)) < 3:
        return False
    one_way = max(np.sum(steps > 0), np.sum(steps < 0)) / np.count_nonzero(steps)
    if name is not None and is_time_name(name):
        return bool(one_way >= 0.9)
    if not first or column.min() < 0 or one_way < 1 or np.any(steps == 0):
        return False
    is_unix = any(1e9 * unit <= column.min() and column.max() < 3e9 * unit for unit in (1, 1000))
    if are_dates(column) or (is_unix and not name):
        return True
    if name or len(steps) < 10:
        return is_even(column)
    # With no name to go by, leave slack for gaps and rounding.
    return bool(np.mean(np.isclose(steps, np.median(steps), rtol=0.15)) >= 0.75)


def are_dates(column: np.ndarray) -> bool:
    """Return whether all numbers are dates that are written like 20240131."""
    year, month, day = column // 10_000, column // 100 % 100, column % 100
    parts = (year, range(1700, 2200)), (month, range(1, 13)), (day, range(1, 32))
    return all(np.isin(part, valid).all() for part, valid in parts)


def is_even(column: np.ndarray) -> bool:
    """Return whether a column advances by the same step throughout."""
    steps = np.diff(column)
    return bool(np.allclose(steps, steps[:1], rtol=1e-6, atol=0))


def is_date(cell: str) -> bool:
    """Return whether a cell that is not a number holds a date, a clock time or both."""
    return not np.isnan(_seconds([cell], day_first=False)[0])


def are_times(cells: np.ndarray) -> bool:
    """Return whether most cells of a column of text are dates or clock times, by a sample."""
    sample = [cell for cell in cells[:: 1 + len(cells) // 9] if cell.strip()]
    codes = sum(bool(re.fullmatch(r"\d{1,3}-\d{1,3}", cell)) for cell in sample)  # 3-1 has no year
    return 2 * (sum(map(is_date, sample)) - codes) > len(sample)


def parse_times(cells: np.ndarray) -> np.ndarray:
    """Return dates and clock times in seconds, and NaN where a cell is neither.

    01/02/2024 reads two ways. A day past the 12th settles it, or else the steadier advance.

    >>> np.diff(parse_times(np.array(["31.01.2024", "01.02.2024", "02.02.2024"]))).tolist()
    [86400.0, 86400.0]
    """
    if _ISO.match(cells[0]):
        moments = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        if not moments.hasnans:
            return moments.as_unit("us").asi8 / 1e6
    fields = [match for cell in cells if (match := _DAY_AND_MONTH.search(cell))]
    day_first, day_second = (any(int(match[n]) > 12 for match in fields) for n in (1, 2))
    if day_first or day_second or not fields:
        return _seconds(cells, day_first=day_first)
    return min((_seconds(cells, day_first=way) for way in (False, True)), key=_unevenness)


def _unevenness(times: np.ndarray) -> float:
    steps = np.diff(np.nan_to_num(times))
    return float(np.abs(np.diff(steps)).sum() / max(np.abs(steps).sum(), 1))


def _seconds(cells: Iterable[str], *, day_first: bool) -> np.ndarray:
    # dateutil is slow, but a long series repeats its days and its clock times.
    @cache
    def part(text: str) -> float:
        if not text:
            return 0.0
        if (date := _DAY_AND_MONTH.fullmatch(text)) and len(date[3]) == 4:
            day, month = (date[1], date[2]) if day_first else (date[2], date[1])
            with suppress(ValueError):
                return (datetime(int(date[3]), int(month), int(day)) - _EPOCH).total_seconds()
        text = f"01-{text}" if _MONTH_AND_YEAR.fullmatch(text) else text
        # A named zone only shifts a whole column, so it need not be known.
        moment = _PARSER.parse(text, _EPOCH, dayfirst=day_first, tzinfos=lambda _, utc: utc or 0)
        return _timestamp(moment) - _timestamp(_EPOCH)

    def whole(cell: str) -> float:
        text = cell.strip()
        with suppress(ValueError):
            return _timestamp(datetime.fromisoformat(text))
        if period := _PERIOD.fullmatch(text):
            return _start_of(int(period[1]), period[2].lower(), int(period[3]))
        if _QUANTITY.fullmatch(text) or _CODE.fullmatch(text):
            return np.nan
        text = _QUARTER.sub(lambda match: f" {3 * int(match[1])} ", text)
        text = re.sub(r"(?<=\d)[年月M](?=\d)", "-", text).replace("日", " ").rstrip("月")
        clock = _CLOCK.search(text)
        day, time = (text[: clock.start()].rstrip("T ,"), clock[0]) if clock else (text, "")
        try:
            return _timestamp(_EPOCH) + part(day) + part(time) if text else np.nan
        except (ValueError, ArithmeticError):
            return np.nan

    return np.array([whole(cell) for cell in cells])


def _start_of(year: int, unit: str, number: int) -> float:
    """Return when a month, a week or a half-year begins. As in Stata, weeks count from New Year."""
    if not (year and 1 <= number <= {"m": 12, "w": 53}.get(unit, 2)):
        return np.nan
    if unit == "w":
        return _timestamp(datetime(year, 1, 1)) + (number - 1) * 7 * 86_400
    return _timestamp(datetime(year, number if unit == "m" else 6 * number - 5, 1))


def _timestamp(moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
