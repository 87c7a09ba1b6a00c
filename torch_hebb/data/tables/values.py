"""Numbers that are no measurements: markers of missing values, and slips."""

import re
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

Missing = float | Sequence[float] | Literal[False, "none"] | None
"""The numbers that mark a missing value. False or "none" says that none does; None finds them."""

_NINES = re.compile(r"-99[9.]*|-999\.25|99+|999+\.9+")
_FILL_VALUE = 1e20  # climate and GIS files fill their gaps with this or more
_USUAL = (-999.0, -9999.0)


def screened(
    columns: np.ndarray,
    names: Sequence[str],
    where: Callable[[int], str],
    missing: Missing,
    notes: list[str],
    *,
    refuses_slips: bool,
) -> np.ndarray:
    """Put NaN in the place of the markers in ``(columns, rows)``, and report or refuse slips."""
    for column, name in zip(columns, names, strict=True):
        column[:] = without(column, find_markers(column, name, missing, notes))
        if missing is not None or not len(slips := find_slips(column)):
            continue
        rows = np.flatnonzero(np.isin(column, slips))
        problem = (
            f"{where(rows[0])}, column {name!r}: {len(rows):,} value(s) such as "
            f"{column[rows[0]]:.12g} are far from all others; correct or empty them, or set "
            "missing to the numbers that mark a missing value, or to none if they are real"
        )
        if refuses_slips or len(rows) > len(slips):  # one that repeats is likely to be a marker
            raise ValueError(problem)
        notes.append(problem)
    return columns


def find_markers(column: np.ndarray, name: str, missing: Missing, notes: list[str]) -> list[float]:
    """Return the numbers that mark a missing value: those that are given, or the plain ones."""
    if missing is False or (isinstance(missing, str) and missing == "none"):
        return []
    if missing is not None:
        if np.asarray(missing).dtype.kind not in "iuf":
            raise ValueError(f"missing must be a number, a list of them or False, got {missing!r}")
        return np.ravel(missing).astype(float).tolist()
    markers: list[float] = []
    while (marker := _find_marker(without(column, markers))) is not None:
        markers.append(marker)
        notes.append(
            f"{np.sum(column == marker):,} cell(s) of {name!r} hold {marker:.12g}, which was taken "
            "to mark a missing value; set missing to say which numbers do"
        )
    return markers


def without(column: np.ndarray, markers: list[float]) -> np.ndarray:
    """Return a column with NaN in the place of the markers."""
    return np.where(np.isin(column, markers), np.nan, column) if markers else column


def _find_marker(column: np.ndarray) -> float | None:
    low, high = np.fmin.reduce(column), np.fmax.reduce(column)
    for end in (low, high) if low < high else ():
        if abs(end) < _FILL_VALUE and not _NINES.fullmatch(f"{end:.7g}"):
            continue
        rest = column[np.isfinite(column) & (column != end)]
        gap, spread = abs(rest - end).min(), np.ptp(rest)
        if abs(end) >= _FILL_VALUE:
            is_marker = gap > 1e6 * abs(np.median(rest)) and gap > 1e3 * spread
        elif end < 0:
            is_marker = rest.min() > end / 10 or gap > 3 * spread > 0
        else:  # prices end in a nine too
            is_marker = gap > 5 * spread > 0 and np.mean(rest % 10 == 9) < 0.5
        if is_marker:
            return float(end)
    for value in _USUAL:  # among real values on both sides, it is far commoner than its neighbours
        if (
            low <= value < high
            and np.sum(column == value) > 2 + np.sum(abs(column - value) < 9) / 2
        ):
            return value
    return None


def find_slips(column: np.ndarray) -> np.ndarray:
    """Return the few values that a wide gap sets apart from all others, as a slipped point does.

    The gap must be the wider, the heavier the tail before it and the fewer the values, so that
    incomes, counts and floods pass.

    >>> usual = np.arange(360, 390) / 10
    >>> find_slips(np.append(usual, 3712)).tolist(), find_slips(2.0 ** np.arange(30)).tolist()
    ([3712.0], [])
    """
    slips: list[float] = []
    values = np.sort(column)[: len(column) - np.isnan(column).sum()]
    gaps = values[1:] - values[:-1]
    if len(values) < 5 or gaps.max() < (values[-1] - values[0]) / 5:
        return np.array(slips)
    values = values[np.append(True, gaps > 0)]
    count, quarter = len(values), len(values) // 4
    few = min(quarter, max(3, len(column) // 100))
    for side in (values, -values[::-1]) if count >= 5 else ():
        with np.errstate(all="ignore"):
            spans = (side[-few - 1 :] - side[quarter]) / (side[-quarter - 1] - side[quarter])
            wide = np.diff(spans) > spans[:-1] ** 3 * (0.5 + 100 / count)
        if wide.any():
            slips += [
                (1 if side is values else -1) * value for value in side[-few:][wide.argmax() :]
            ]
    return np.array(slips)
