"""Numbers that are no measurements: markers of missing values, and slips."""

import re
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from torch_hebb.data.messages import note

Missing = float | Sequence[float] | Literal[False, "none"] | None
"""The numbers that mark a missing value. False or "none" says that none does; None finds them."""

Where = Callable[[Any], str]
"""Names a row for a message."""

_NINES = re.compile(r"-99[9.]*|-999\.25|99+|999+\.9+")
_FILL_VALUE = 1e20  # climate and GIS files fill their gaps with this or more
_USUAL = (-999.0, -9999.0)


def screen(
    columns: np.ndarray, names: Sequence[str], where: Where, missing: Missing, *, strict: bool
) -> None:
    """Put NaN for the markers in ``(columns, rows)``. Report slips, or refuse if ``strict``."""
    if missing is not None:
        columns[np.isin(columns, check_missing(missing))] = np.nan
        return
    ends = np.column_stack([np.fmin.reduce(columns, axis=1), np.fmax.reduce(columns, axis=1)])
    is_large, step = abs(ends).max(1) >= 99, 1 + columns.shape[1] // 5000
    sample = np.sort(np.hstack([ends, columns[:, ::step]]))  # its gaps are at least as wide
    for c in np.flatnonzero(is_large | _have_gaps(sample)).tolist():
        markers = find_markers(columns[c], names[c], None) if is_large[c] else []
        columns[c] = column = without(columns[c], markers)
        if slips := find_slips(column):
            rows = np.flatnonzero(np.isin(column, slips))
            problem = (
                f"{where(rows[0])}, column {names[c]!r}: {len(rows):,} value(s) such as "
                f"{column[rows[0]]:.12g} are far from all others; correct or empty them, or set "
                "missing to the numbers that mark a missing value, or to none if they are real"
            )
            if strict or len(rows) > len(slips):  # one that repeats is likely to be a marker
                raise ValueError(problem)
            note(problem)


def check_missing(missing: Missing) -> list[float]:
    """Return the markers that are given, as a list."""
    if missing is False or (isinstance(missing, str) and missing == "none"):
        return []
    if (markers := np.asarray(missing)).dtype.kind not in "iuf":
        raise ValueError(f"missing must be a number, a list of them or False, got {missing!r}")
    return markers.ravel().astype(float).tolist()


def find_markers(column: np.ndarray, name: str, missing: Missing) -> list[float]:
    """Return the numbers that mark a missing value: those that are given, or the plain ones."""
    markers = [] if missing is None else check_missing(missing)
    while missing is None and (marker := _find_marker(without(column, markers))) is not None:
        markers.append(marker)
        note(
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
        near = column[abs(column - value) < 9] if low <= value < high else column[:0]
        if np.sum(near == value) > 2 + len(near) / 2:
            return value
    return None


def _have_gaps(ordered: np.ndarray) -> np.ndarray:
    """Return whether two neighbours among sorted values are a fifth of their range apart."""
    gaps = np.fmax(np.diff(ordered), 0)
    return 5 * gaps.max(axis=-1, initial=0) > gaps.sum(axis=-1)


def find_slips(column: np.ndarray) -> list[float]:
    """Return the few values that a wide gap sets apart from all others, as a slipped point does.

    The gap must be the wider, the heavier the tail before it and the fewer the values, so that
    incomes, counts and floods pass.

    >>> usual = np.arange(360, 390) / 10
    >>> find_slips(np.append(usual, 3712)), find_slips(2.0 ** np.arange(30))
    ([3712.0], [])
    """
    slips, values = [], np.unique(column[~np.isnan(column)])
    count, quarter = len(values), len(values) // 4
    few = min(quarter, max(3, len(column) // 100))
    for sign in (1, -1) if count >= 5 and _have_gaps(values) else ():
        side = sign * values[::sign]
        with np.errstate(all="ignore"):
            spans = (side[-few - 1 :] - side[quarter]) / (side[-quarter - 1] - side[quarter])
            wide = np.diff(spans) > spans[:-1] ** 3 * (0.5 + 100 / count)
        slips += (sign * side[-few:][wide.cumsum() > 0]).tolist()
    return slips
