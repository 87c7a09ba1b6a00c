"""What the columns of a labelled table hold: numbers, categories, or nothing of use."""

import re
from typing import Literal

import numpy as np
import pandas as pd

from torch_hebb.data.labelled.words import FEW
from torch_hebb.data.tables.source import Columns, Source
from torch_hebb.data.tables.source.cells import clean, is_missing
from torch_hebb.data.tables.times import are_times, is_even

Kind = Literal["number", "category", "ignore"]

MOST_CATEGORIES = 200
ID = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*)|.*[a-z]I[dD]")
_COUNTER = re.compile(r"index|idx|row|no\.?|nr\.?|#|unnamed: ?\d+", re.IGNORECASE)


def used_names(source: Source) -> list[str]:
    """Return the names of the columns, without the empty ones that stray separators make."""
    given, sample = source.layout.names, source.layout.sample
    return [
        name
        for c, name in enumerate(source.names)
        if (given[c] if given else c + 1 < len(source.names))
        or not sample
        or any(cells[c].strip() for cells in sample)
    ]


def guess_kind(table: Columns, name: str) -> str:
    """Return "number" or "category" for a column, or the reason to leave it out."""
    column = table.arrays[name]
    values = pd.unique(column)
    if column.dtype == object:
        count = len(values) - sum(is_missing(cell) for cell in values if len(cell) < 10)
        varies = len({*map(clean, values[:FEW])}) > 1
    else:
        count, varies = int(np.isfinite(values).sum()), len(values) > 1
    if not (count and varies):
        return "constant" if count else "empty"
    numbers, words = table.parsed(name) if name in table.numeric_names else (np.array([]), None)
    distinct, whole = count == len(column), not (np.floor(numbers) < numbers).any()
    if whole and (ID.fullmatch(name) or (distinct and _COUNTER.fullmatch(name))):
        return "an identifier" if distinct or count > FEW else "category"
    if words is not None and (column.dtype != object or not words.any()):
        # In a table that is sorted by its labels, the number of a row would give them away.
        unnamed = table.header is not None and name == "column 1"
        is_run = distinct and count > FEW and (is_even(numbers) or np.ptp(numbers) == count - 1)
        return "counts the rows" if whole and (unnamed or is_run) else "number"
    if count <= FEW:
        return "category"
    # A few words among numbers are slips, and are refused. Codes such as QX 512 are not.
    if words is not None and not (whole and _are_codes(column[words], len(column))):
        return "number"
    if are_times(column):
        return "dates"
    return (
        f"{count:,} different texts"
        if count > min(MOST_CATEGORIES, len(column) / 2)
        else "category"
    )


def _are_codes(words: np.ndarray, rows: int) -> bool:
    codes = {word for word in words if re.match(r"\s*[^\W\d].*\d", word)}
    return len(codes) > 2 and len(words) > rows / 50 and 2 * len(codes) > len({*words})
