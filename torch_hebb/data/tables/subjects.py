"""Finding the columns of a long table that say whose row each is."""

import re
from collections.abc import Mapping
from itertools import islice

import numpy as np
import pandas as pd

from torch_hebb.data.tables.source.cells import folded
from torch_hebb.data.tables.source.columns import map_cells
from torch_hebb.data.tables.times import is_time_name

_SUBJECT_NAME = re.compile(
    r"(.*[\W_])?[ps]?id|(subj(ect)?|sub|participant|ppt|patient|person|individual|respondent|animal"
    r"|mouse|rat|trial|session|run|replicate|country|firm|company|household|proband|vp)"
    r"[\W_]?(id|no|nr|num|number|code|name)?"
)
_ROW_NAME = re.compile(r"column \d+|#|unnamed: ?\d+|index|idx|id|row(names?)?|no\.?|nr\.?")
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
    return (
        map_cells(column, str.strip, object) == "" if column.dtype == object else np.isnan(column)
    )


def find_subject_columns(columns: Mapping[str, np.ndarray], times: np.ndarray | None) -> list[str]:
    """Return the columns that together tell the subjects apart, if the table seems to have any.

    A column counts if it is named like a subject, if it explains why the times repeat, or if it
    labels blocks of rows in a table that has no times.
    """
    labels = {
        name: numbers
        for name, column in columns.items()
        if (numbers := _as_labels(column)) is not None
    }
    chosen: list[str] = []
    for name in sorted(labels, key=lambda name: labels[name].max() + _blocks(labels[name])):
        if _is_subject_name(name) and _repeats(codes(*(labels[n] for n in (*chosen, name))), 2):
            chosen.append(name)
    others = [name for name in labels if name not in chosen and labels[name].any()]
    others.sort(key=lambda name: (columns[name].dtype != object, labels[name].max()))
    if times is None:
        if chosen or not others:
            return chosen
        counters = {name: column for name, column in columns.items() if _may_restart(column)}
        blocks = (name for name in others if _labels_blocks(labels[name], columns[name], counters))
        return list(islice(blocks, 1))
    keys = [times, *(labels[name] for name in chosen)]
    if _repeats(codes(*keys), 1.3):
        chosen += islice((n for n in others if not _repeats(codes(*keys, labels[n]), 1.01)), 1)
    return chosen


def _is_subject_name(name: str) -> bool:
    """Return whether a column's name suggests that it tells subjects or trials apart."""
    return _SUBJECT_NAME.fullmatch(name.lower()) is not None


def is_repeated_id(name: str, column: np.ndarray) -> bool:
    """Return whether a column is named like a subject and repeats, so that it tells no time."""
    return _is_subject_name(name) and _as_labels(column) is not None


def may_number_subjects(name: str, column: np.ndarray, alone: bool) -> bool:
    """Return whether a counter with a name such as "nr" repeats, as the number of a subject does.

    If it is ``alone``, with no other column to tell the time, it must label blocks of rows.
    """
    named = _ROW_NAME.fullmatch(name.lower()) or name.lower() == "sample"
    labels = _as_labels(column) if named and column.dtype != object else None
    return labels is not None and (not alone or _blocks(labels) == labels.max() + 1)


def numbers_rows(name: str, column: np.ndarray) -> bool:
    """Return whether a counter merely numbers the rows, as those of pandas and R do."""
    return (
        column.dtype != object
        and bool(_ROW_NAME.fullmatch(name.lower()))
        and not _repeats(codes(column), 1.01)
    )


def is_named_time(name: str, column: np.ndarray) -> bool:
    """Return whether a column is named like a time, and runs through the same values often."""
    named = _is_round_name(name) and not _is_subject_name(name)
    if not named or column.dtype == object or np.isnan(column).any():
        return False
    values, counts = np.unique(column, return_counts=True)
    if not 2 < len(values) <= len(column) / 2:
        return False
    rises = np.diff(np.searchsorted(values, column))
    is_balanced = np.mean(counts == counts.max()) > 0.9
    return bool(is_balanced or np.sum(rises == 1) >= 0.6 * np.count_nonzero(rises))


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
    if column.dtype != object and any(
        (np.floor(part) < part).any() for part in (column[:99], column)
    ):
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


def _labels_blocks(
    numbers: np.ndarray, column: np.ndarray, counters: Mapping[str, np.ndarray]
) -> bool:
    """Return whether each label has one block of rows, and is not a measurement that steps up."""
    sizes = np.bincount(numbers)
    if _blocks(numbers) > len(sizes) or np.median(sizes) < 3:
        return False
    restarts = (counts_within(numbers, name, other) for name, other in counters.items())
    return column.dtype == object or (len(sizes) > 2 and np.ptp(sizes) == 0) or any(restarts)
