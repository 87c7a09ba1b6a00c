"""Finding the columns of a long table that say whose row each is."""

import re
from collections.abc import Mapping
from itertools import islice

import numpy as np
import pandas as pd

from torch_hebb.data.tables.source import map_cells
from torch_hebb.data.tables.source.cells import folded
from torch_hebb.data.tables.times import ROW_NUMBERS, is_time_name

_SUBJECT_NAME = re.compile(
    r"(?i)(.*[\W_])?[ps]?id|(subj(ect)?|sub|participant|ppt|patient|person|individual|respondent|animal"
    r"|mouse|rat|trial|session|run|replicate|country|firm|company|household|proband|vp)"
    r"[\W_]?(id|no|nr|num|number|code|name)?"
)
_ROW_NAME = re.compile(rf"(?i)column \d+|rownames?|sample|{ROW_NUMBERS}")
_ROUND_NAME = re.compile(r"wave|visit|occasion|round|trial|beep|timepoint|obs(ervation)?")


def codes(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of values from 0, in the order in which they first come."""
    numbers = np.zeros(len(columns[0]), dtype=int)
    for column in columns:
        cells = map_cells(column, _spelling, object) if column.dtype == object else column
        own = pd.factorize(cells, use_na_sentinel=False)[0]
        numbers = pd.factorize(numbers * len(own) + own)[0] if numbers.any() else own
    return numbers


def are_blank(column: np.ndarray) -> np.ndarray:
    """Return which cells of a column hold nothing."""
    is_text = column.dtype == object
    return map_cells(column, str.strip, object) == "" if is_text else np.isnan(column)


def find_subject_columns(columns: Mapping[str, np.ndarray], times: np.ndarray | None) -> list[str]:
    """Return the columns that together tell the subjects apart, if the table seems to have any.

    A column counts if it is named like a subject, if it explains why the times repeat, or if it
    labels blocks of rows in a table that has no times.
    """
    labels = {n: found for n, each in columns.items() if (found := _as_labels(each)) is not None}
    chosen: list[str] = []
    for name in sorted(labels, key=lambda name: labels[name].max() + _blocks(labels[name])):
        both = *chosen, name
        if _SUBJECT_NAME.fullmatch(name) and _repeats(codes(*(labels[n] for n in both)), 2):
            chosen.append(name)
    others = [name for name in labels if name not in chosen and labels[name].any()]
    others.sort(key=lambda name: (columns[name].dtype != object, labels[name].max()))
    if times is None and (chosen or not others):
        return chosen
    if times is None:
        counters = {name: column for name, column in columns.items() if _may_restart(column)}
        blocks = (name for name in others if _labels_blocks(labels[name], columns[name], counters))
        return list(islice(blocks, 1))
    keys = [times, *(labels[name] for name in chosen)]
    if _repeats(codes(*keys), 1.3):
        chosen += islice((n for n in others if not _repeats(codes(*keys, labels[n]), 1.01)), 1)
    return chosen


def find_clocks(
    columns: Mapping[str, np.ndarray], aside: list[str], others: list[str]
) -> tuple[list[str], list[str]]:
    """Return the columns that may tell the time, and those that merely number the rows.

    They are those that were set ``aside`` and number no subjects, and any ``others`` that are named
    like a time and run through the same values often.
    """
    clocks = [n for n in aside if not _SUBJECT_NAME.fullmatch(n) or _as_labels(columns[n]) is None]
    clocks += [name for name in others if _is_named_time(name, columns[name])]
    counters = [n for n in clocks if columns[n].dtype != object and _ROW_NAME.fullmatch(n)]
    row_numbers = [name for name in counters if not _repeats(codes(columns[name]), 1.01)]
    clocks = [name for name in clocks if name not in row_numbers]
    # A counter such as "nr" that repeats numbers subjects. As the only clock, it must label blocks.
    labels = {name: _as_labels(columns[name]) for name in counters}
    ids = [
        name
        for name, numbers in labels.items()
        if numbers is not None and (len(clocks) > 1 or _blocks(numbers) == numbers.max() + 1)
    ]
    return [name for name in clocks if name not in ids], row_numbers


def _is_named_time(name: str, column: np.ndarray) -> bool:
    if not _is_round_name(name) or _SUBJECT_NAME.fullmatch(name) or np.isnan(column).any():
        return False
    _, ranks, counts = np.unique(column, return_inverse=True, return_counts=True)
    rises, is_balanced = np.diff(ranks), np.mean(counts == counts.max()) > 0.9
    counts_up = np.sum(rises == 1) >= 0.6 * np.count_nonzero(rises)
    return 2 < len(counts) <= len(column) / 2 and bool(is_balanced or counts_up)


def counts_within(subject: np.ndarray, name: str, column: np.ndarray) -> bool:
    """Return whether a column of numbers counts the rows of each subject, as a time does."""
    if column.dtype == object or np.isnan(column).any():
        return False
    order = np.argsort(subject, kind="stable")
    steps = np.diff(column[order])[np.diff(subject[order]) == 0]
    if len(steps) < 4 or not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    return bool(_is_round_name(name) or np.mean(np.isclose(steps, np.median(steps))) >= 0.75)


def _spelling(label: str) -> str:
    """Case tells apart only subjects that a single letter names."""
    return folded(label) if len(label.strip()) > 1 else label.strip()


def _is_round_name(name: str) -> bool:
    return is_time_name(name) or _ROUND_NAME.fullmatch(name.lower()) is not None


def _as_labels(column: np.ndarray) -> np.ndarray | None:
    """Return the codes of a column of names or whole numbers that repeat, and else None."""
    if column.dtype != object and (np.floor(column) < column).any():
        return None
    return numbers if _repeats(numbers := codes(column), 2) else None


def _repeats(numbers: np.ndarray, times: float) -> bool:
    """Return whether each code comes at least so many times on average."""
    return bool(len(numbers) >= times * (numbers.max() + 1))


def _blocks(numbers: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(numbers))) + 1


def _may_restart(column: np.ndarray) -> bool:
    """Return whether a column repeats its values, and mostly moves one way."""
    if column.dtype == object:
        return False
    steps = np.diff(column)
    one_way = max(np.sum(steps > 0), np.sum(steps < 0)) > len(steps) / 2
    return bool(one_way) and _repeats(codes(column), 1.3)


def _labels_blocks(numbers: np.ndarray, column: np.ndarray, clocks: dict[str, np.ndarray]) -> bool:
    """Return whether each label has one block of rows, and is not a measurement that steps up."""
    sizes = np.bincount(numbers)
    if _blocks(numbers) > len(sizes) or np.median(sizes) < 3:
        return False
    restarts = (counts_within(numbers, name, other) for name, other in clocks.items())
    return column.dtype == object or (len(sizes) > 2 and np.ptp(sizes) == 0) or any(restarts)
