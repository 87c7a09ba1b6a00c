"""Labels and categories, however they are spelt."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from torch_hebb.data.tables.source.cells import clean, is_missing, is_number, listed, parse_number
from torch_hebb.data.tables.source.columns import map_cells

FEW = 12
"""So few different values are categories, whatever they look like."""


def as_word(cell: str) -> str:
    """Return a label without stray spaces, a guarding apostrophe or a final ``.0``."""
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", clean(cell))


def _folded(word: str) -> str:
    return re.sub(r"(?<=\w\w)\.$", "", unicodedata.normalize("NFKC", word).casefold())


def plain_word(cell: str) -> str:
    """Return what the spellings of a label have in common, and "" if it may be missing."""
    word = "" if is_missing(as_word(cell)) else _folded(as_word(cell))
    return "" if re.fullmatch("-99+", word) else re.sub(r"^0+(?=\d+$)", "", word)


def find_words(cells: np.ndarray, *, as_spelt: bool) -> list[str]:
    """Return the different labels of a column in order, with "" for a missing one.

    Unless they are ``as_spelt``, the commonest stands for those that differ only in case.
    """
    counts: Counter[str] = Counter()
    for cell, count in Counter(cells.tolist()).items():
        counts[as_word(cell)] += count
    real = [word for word in counts if plain_word(word)]
    are_codes = all(len(word) <= 2 for word in real)  # such as Aa and aa, or the continent NA
    kept = {
        "none",
        "-",
        "nd",
        *(["na"] if are_codes and all(len(w) == 2 and w.isupper() for w in real) else []),
    }
    found: dict[str, str] = {}
    for word in sorted(counts, key=lambda word: (-counts[word], word)):
        is_gap = not (as_spelt or plain_word(word) or word.lower() in kept)
        key = "" if is_gap else word if as_spelt or are_codes else _folded(word)
        found.setdefault(key, key and word)
    return sorted(found.values())


def positions(cells: np.ndarray, known: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Return the position of each cell among ``known`` or NaN, and the labels that are new."""
    places = {plain_word(word): n for n, word in enumerate(known) if plain_word(word) or not word}
    places |= {_folded(word): n for n, word in enumerate(known)}
    places |= {word: n for n, word in enumerate(known)}
    new = set()

    def place(cell: str) -> float:
        spellings = (word := as_word(cell), _folded(word), plain_word(word))
        found = next((places[each] for each in spellings if each in places), np.nan)
        if np.isnan(found) and spellings[-1]:
            new.add(word)
        return found

    return map_cells(cells, place, float), sorted(new)


def find_classes(cells: np.ndarray, target: str, notes: list[str], *, as_spelt: bool) -> list[str]:
    """Return the different labels in order, or refuse a column that does not hold classes."""
    classes = [word for word in find_words(cells, as_spelt=as_spelt) if word]
    if len(classes) < 2:
        raise ValueError(
            f"expected at least two classes in {target!r}, got {listed(classes) or 'none'}"
        )
    numeric = all(map(is_number, classes))
    graded = numeric and not all(label.lstrip("+-").isdecimal() for label in classes)
    if len(classes) > FEW and (graded or 2 * len(classes) > len(cells)):
        raise ValueError(
            f"expected classes in {target!r}, but it has {len(classes):,} different values in "
            f"{len(cells):,} rows; set target to the column of labels, or group its values"
        )
    spellings = Counter(map(_folded, classes))
    if not as_spelt and (alike := [label for label in classes if spellings[_folded(label)] > 1]):
        raise ValueError(
            f"the labels {listed(alike)} differ only in case; spell them alike, or set {target!r} "
            "to 'category' in columns if they are different classes"
        )
    counts = Counter(positions(cells, classes)[0].tolist())
    if rare := [label for n, label in enumerate(classes) if counts[n] == 1]:
        notes.append(f"only one row has each of the labels {listed(rare)}; are they misspelt?")
    return sorted(classes, key=lambda label: (numeric and (parse_number(label, ".") or 0), label))
