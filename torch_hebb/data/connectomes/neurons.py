"""The table of neurons: one row for each, with its id and its annotations."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_hebb.data.connectomes.ids import number_ids, spellings
from torch_hebb.data.connectomes.names import Choice, find_column, usual_columns
from torch_hebb.data.tables.source import Columns, Source
from torch_hebb.data.tables.source.cells import clean
from torch_hebb.data.tables.source.columns import map_cells

_CODE = re.compile(r"\s*(0\d+|\d{16,})\s*")  # a float would lose its zeros or its last digits


class Neurons(NamedTuple):
    """The ids in the order of the file, the name of their column, and all named columns."""

    ids: list[str]
    column: str
    annotations: dict[str, np.ndarray]


def read_neurons(source: Source, choice: Choice, connected: set[str], notes: list[str]) -> Neurons:
    """Read the table. The ids of the ``connected`` neurons, if any, show which column has ids."""
    names, header = source.names, source.layout.names
    columns = zip(names, *source.layout.sample, strict=False)
    table = source.read(text=[name for name, *cells in columns if any(map(_CODE.fullmatch, cells))])
    if choice is None:
        column = names[_find_ids(table, connected, notes)]
    else:
        column = names[find_column("id_column", choice, names) or 0]
    found, (places,) = number_ids([table.text(column)], table.where, notes)
    if len(found) < len(places):
        twice = np.bincount(places).argmax()
        first, second = map(table.where, np.flatnonzero(places == twice)[:2])
        raise ValueError(f"{first} and {second} both have the id {found[twice]}; keep one of them")
    named = [n for n, title in zip(names, header or names, strict=True) if title and n != column]
    return Neurons(found, column, {name: _annotation(table.arrays[name]) for name in named})


def _find_ids(table: Columns, connected: set[str], notes: list[str]) -> int:
    """Return the likeliest column among those that have the most of the connected neurons."""
    names = [*table.arrays]
    usual = [c for group in usual_columns("id", names) for c in group]
    shares: dict[int, int] = {}
    for c in dict.fromkeys([*usual, *range(len(names))]):
        if c in usual or c == 0 or not any(shares.values()):
            shares[c] = len(connected.intersection(spellings(pd.unique(table.text(names[c])))))
        if shares.get(c) == len(connected):
            break
    best = max(shares, key=shares.__getitem__)
    if best not in usual and (best or (usual and shares[usual[0]])):
        notes.append(f"column {best + 1} was taken to hold the ids; set id_column to say which")
    return best


def _annotation(column: np.ndarray) -> np.ndarray:
    """Return bools or numbers if every cell is one, and else text with "" for a gap."""
    if column.dtype != object:
        return column
    words = map_cells(column, clean, object)
    if {word.lower() for word in words} <= {"true", "false"}:
        return map_cells(words, lambda word: word.lower() == "true", bool)
    if all(re.fullmatch(r"0|-?[1-9][0-9]*", word) for word in words):
        with suppress(OverflowError, ValueError):
            return map_cells(words, int, np.int64)
    return words
