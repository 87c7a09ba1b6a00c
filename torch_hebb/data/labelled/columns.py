"""What the columns of a labelled table hold: labels, numbers, categories, or nothing of use."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from torch_hebb.data.messages import listed, note
from torch_hebb.data.tables.source import Columns, Source, map_cells
from torch_hebb.data.tables.source.cells import clean, folded, is_missing, is_number, parse_number
from torch_hebb.data.tables.times import ROW_NUMBERS, are_times, is_even

Kind = Literal["number", "category", "ignore"]

MOST_CATEGORIES = 200
ID = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*)|.*[a-z]I[dD]")
FEW = 12
"""So few different values are categories, whatever they look like."""


def as_word(cell: str) -> str:
    """Return a label without stray spaces, a guarding apostrophe or a final ``.0``."""
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", clean(cell))


def plain_word(cell: str) -> str:
    """Return what the spellings of a label have in common, and "" if it may be missing."""
    word = "" if is_missing(as_word(cell)) else folded(as_word(cell))
    return "" if re.fullmatch("-99+", word) else re.sub(r"^0+(?=\d+$)", "", word)


def find_words(cells: np.ndarray, *, as_spelt: bool) -> list[str]:
    """Return the different labels of a column in order, with "" for a missing one.

    Unless they are ``as_spelt``, the commonest stands for those that differ only in case.
    """
    counts: Counter[str] = Counter()
    for cell, count in Counter(cells.tolist()).items():
        counts[as_word(cell)] += count
    real = [word for word in counts if plain_word(word)]
    are_codes = all(len(word) <= 2 for word in real)  # such as Aa and aa
    has_continents = all(len(word) == 2 and word.isupper() for word in real)
    kept = {"none", "-", "nd", "na"} if has_continents else {"none", "-", "nd"}
    found: dict[str, str] = {}
    for word in sorted(counts, key=lambda word: (-counts[word], word)):
        is_gap = not (as_spelt or plain_word(word) or word.lower() in kept)
        key = "" if is_gap else word if as_spelt or are_codes else folded(word)
        found.setdefault(key, key and word)
    return sorted(found.values())


def positions(cells: np.ndarray, known: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Return the position of each cell among ``known`` or NaN, and the labels that are new."""
    places = {plain_word(word): n for n, word in enumerate(known) if plain_word(word) or not word}
    places |= {folded(word): n for n, word in enumerate(known)}
    places |= {word: n for n, word in enumerate(known)}
    new = set()

    def place(cell: str) -> float:
        spellings = (word := as_word(cell), folded(word), plain_word(word))
        found = next((places[each] for each in spellings if each in places), np.nan)
        if np.isnan(found) and spellings[-1]:
            new.add(word)
        return found

    return map_cells(cells, place, float), sorted(new)


def find_classes(cells: np.ndarray, target: str, *, as_spelt: bool) -> list[str]:
    """Return the different labels in order, or refuse a column that does not hold classes."""
    classes = [word for word in find_words(cells, as_spelt=as_spelt) if word]
    if len(classes) < 2:
        raise ValueError(f"expected at least two classes in {target!r}, got {classes or 'none'}")
    numeric = all(map(is_number, classes))
    graded = numeric and not all(label.lstrip("+-").isdecimal() for label in classes)
    if len(classes) > FEW and (graded or 2 * len(classes) > len(cells)):
        raise ValueError(
            f"expected classes in {target!r}, but it has {len(classes):,} different values in "
            f"{len(cells):,} rows; set target to the column of labels, or group its values"
        )
    spellings = Counter(map(folded, classes))
    if not as_spelt and (alike := [label for label in classes if spellings[folded(label)] > 1]):
        raise ValueError(
            f"the labels {listed(alike)} differ only in case; spell them alike, or set {target!r} "
            "to 'category' in columns if they are different classes"
        )
    counts = Counter(positions(cells, classes)[0].tolist())
    if rare := [label for n, label in enumerate(classes) if counts[n] == 1]:
        note(f"only one row has each of the labels {listed(rare)}; are they misspelt?")
    return sorted(classes, key=lambda label: (numeric and parse_number(label, "."), label))


def used_names(source: Source) -> list[str]:
    """Return the names of the columns, without the empty ones that stray separators make."""
    given, sample = source.layout.names, source.layout.sample
    return [
        name
        for c, name in enumerate(source.names)
        if (given[c] if given else c + 1 < len(source.names))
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
    numeric = name not in table.words
    words = np.isinf(numbers := table.parsed(name) if numeric else np.array([]))
    distinct, whole = count == len(column), not (np.floor(numbers) < numbers).any()
    if whole and (ID.fullmatch(name) or (distinct and re.fullmatch(ROW_NUMBERS, name.lower()))):
        return "an identifier" if distinct or count > FEW else "category"
    if numeric and (column.dtype != object or not words.any()):
        # In a table that is sorted by its labels, the number of a row would give them away.
        unnamed = table.header is not None and name == "column 1"
        is_run = distinct and count > FEW and (is_even(numbers) or np.ptp(numbers) == count - 1)
        return "counts the rows" if whole and (unnamed or is_run) else "number"
    if count <= FEW:
        return "category"
    # A few words among numbers are slips, and are refused. Codes such as QX 512 are not.
    if numeric and not (whole and _are_codes(column[words], len(column))):
        return "number"
    if are_times(column):
        return "dates"
    are_many = count > min(MOST_CATEGORIES, len(column) / 2)
    return f"{count:,} different texts" if are_many else "category"


def _are_codes(words: np.ndarray, rows: int) -> bool:
    codes = {word for word in words if re.match(r"\s*[^\W\d].*\d", word)}
    return len(codes) > 2 and len(words) > rows / 50 and 2 * len(codes) > len({*words})
