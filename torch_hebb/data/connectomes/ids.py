"""The ids of neurons, which are names or whole numbers and never pass through a float."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd

from torch_hebb.data.messages import note
from torch_hebb.data.tables.source.cells import as_cell, clean, folded, is_missing
from torch_hebb.data.tables.values import Where

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")
_GROUPED = re.compile(r"[1-9]\d{0,2}(([, '’]\d{3})+|(\.\d{3}){2,})")
_FLOAT = re.compile(r"-?\d{1,30}([.,]\d+([eE][-+]?\d\d?)?|[eE][-+]\d\d?)")
_SHOWN_IN_FULL = 10**11  # from here on, a spreadsheet writes 1.23457E+11


def spelling(cell: str) -> str:
    """Return the one spelling of an id: 29 for "29.0", and a name without stray spaces."""
    if _INTEGER.fullmatch(cell):
        return str(cell)
    name = clean(cell)
    text = unicodedata.normalize("NFKC", name)
    if is_missing(name):
        raise ValueError(f"expected the id of a neuron, got {cell[:40]!r}")
    if _GROUPED.fullmatch(text):
        return re.sub(r"\D", "", text)
    if not _FLOAT.fullmatch(text):
        return text if _INTEGER.fullmatch(text) else name
    number = Decimal(text.replace(",", "."))
    if number != int(number):
        raise ValueError(f"expected a name or a whole number as an id, got {cell[:40]!r}")
    cut = int(number.as_tuple().exponent) > 0 and abs(number) >= _SHOWN_IN_FULL
    if cut or abs(number) >= 2**53:
        raise ValueError(
            f"the id {cell[:40]!r} may have lost digits, as it does in a spreadsheet or a float; "
            "export the ids again as integers or text"
        )
    return str(int(number))


def spellings(cells: Iterable[str]) -> list[str]:
    """Return the ids among some cells, and pass over the cells that cannot be one."""
    ids = []
    for cell in cells:
        with suppress(ValueError):
            ids.append(spelling(cell))
    return ids


def number_ids(columns: list[np.ndarray], where: Where) -> tuple[list[str], list[np.ndarray]]:
    """Return the distinct ids of some columns, and each column as positions among them."""
    places: dict[str, int] = {}
    numbered = []
    for codes, cells in (pd.factorize(column, use_na_sentinel=False) for column in columns):
        own = np.empty(len(cells), np.int32)
        for code, cell in enumerate(map(as_cell, cells.tolist())):
            try:
                own[code] = places.setdefault(spelling(cell), len(places))
            except ValueError as error:
                raise ValueError(f"{where(int(np.argmax(codes == code)))}: {error}") from None
        numbered.append(own[codes])
    ids = list(places)
    words = [name for name in ids if not name.lstrip("-").isdecimal()]
    if 0 < len(words) < len(ids) / 2:
        note(f"{words[0][:40]!r} stands among numbers, so all ids count as names")
    long = [name for name in ids if len(name) > 17 and name.isdecimal()]
    if len(long) > 2 and not any(name[15:].strip("0") for name in long):
        raise ValueError(
            f"all long ids, such as {long[0]}, have zeros after 15 digits, as they do once a "
            "spreadsheet has rounded and merged them; export the ids again as text"
        )
    return ids, numbered


def in_one_case(ids: list[str], *, merge: bool) -> list[str]:
    """Give ids that differ only in case the spelling of the first, or else refuse them."""
    seen: dict[str, str] = {}
    merged = [name if name.isdecimal() else seen.setdefault(folded(name), name) for name in ids]
    if merged != ids and not merge:
        twins = next(pair for pair in zip(merged, ids, strict=True) if pair[0] != pair[1])
        raise ValueError(
            f"{twins[0]!r} and {twins[1]!r} may be one neuron; set case_sensitive to False if they "
            "are, and else to True"
        )
    return merged


def respelt(ids: list[str], known: list[str]) -> list[str]:
    """Return ids, but as they are ``known`` where only their case differs or R has altered them."""
    if not (strange := {*ids} - {*known}):
        return ids
    forms: dict[str, set[str]] = {}
    for name in known:
        valid = "X" * (not name[0].isalpha()) + name
        for form in name, re.sub(r"\W", ".", valid), re.sub(r"\W", "_", valid):  # R's and MATLAB's
            forms.setdefault(folded(form), set()).add(name)
    found = {name: forms.get(folded(name), ()) for name in strange}
    return [min(found[name]) if len(found.get(name, ())) == 1 else name for name in ids]


def typed(ids: list[str]) -> list[int] | list[str]:
    """Return ids as integers if all are. One with leading zeros is a name."""
    return [int(name) for name in ids] if all(map(_INTEGER.fullmatch, ids)) else ids
