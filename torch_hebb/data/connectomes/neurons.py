"""The table of neurons: one row for each, with its id and its annotations."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_hebb.data.connectomes.edges import Edges
from torch_hebb.data.connectomes.ids import number_ids, spellings
from torch_hebb.data.connectomes.names import Choice, expecting, usual_columns
from torch_hebb.data.messages import note
from torch_hebb.data.tables.source import Columns, Source, TableLike, find_column, map_cells
from torch_hebb.data.tables.source.cells import clean

_CODE = re.compile(r"\s*(0\d+|\d{16,})\s*")  # a float would lose its zeros or its last digits


class Neurons(NamedTuple):
    """The ids in the order of the file, the name of their column, and all named columns."""

    ids: list[str]
    column: str
    annotations: dict[str, np.ndarray]


def read_neurons(given: TableLike, choice: Choice, edges: Edges, **options: str | None) -> Neurons:
    """Read a table or a list of ids. The ``edges`` show where its header and its ids are."""
    if isinstance(given, list | tuple | range | np.ndarray | pd.Index) and np.ndim(given) == 1:
        given = pd.DataFrame(given) if isinstance(given[0], dict | np.void) else {"id": given}
    source = Source(given, header=None, expected=expecting(["id"], [choice]), **options)
    connected = set() if edges.order == "positions" else set(edges.ids)
    if (first := source.layout.header) and source.layout.doubt:
        if not connected:
            rows = sum(row.line > first.line for row in source.content)
            source = Source(given, header=rows == len(edges.ids), expected=None, **options)
        elif connected.intersection(map(clean, first.cells)):
            source = Source(given, header=False, expected=None, **options)
    names, header = source.names, source.layout.names
    columns = zip(names, *source.layout.sample, strict=False)
    table = source.read(text=[name for name, *cells in columns if any(map(_CODE.fullmatch, cells))])
    column = find_column("id_column", choice, names) if choice else _find_ids(table, connected)
    found, (places,) = number_ids([table.text(column)], table.where)
    if len(found) < len(places):
        twice = np.bincount(places).argmax()
        first_place, second_place = map(table.where, np.flatnonzero(places == twice)[:2])
        raise ValueError(f"{first_place} and {second_place} both have the id {found[twice]}")
    named = [n for n, title in zip(names, header or names, strict=True) if title and n != column]
    return Neurons(found, column, {name: _annotation(table.arrays[name]) for name in named})


def _find_ids(table: Columns, connected: set[str]) -> str:
    """Return the likeliest column among those that have the most of the connected neurons."""
    first, shares = next(iter(table.arrays)), dict[str, int]()
    usual = [name for group in usual_columns("id", table.arrays) for name in group]
    for name in dict.fromkeys([*usual, *table.arrays]):
        if name in (*usual, first) or not any(shares.values()):
            shares[name] = len(connected.intersection(spellings(pd.unique(table.text(name)))))
        if shares.get(name) == len(connected):
            break
    best = max(shares, key=shares.__getitem__)
    if best not in usual and (best != first or (usual and shares[usual[0]])):
        note(f"{best!r} was taken to hold the ids; set id_column to say which column does")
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
