"""The sign of each neuron, from its transmitter."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torch_hebb.data.connectomes.names import plain
from torch_hebb.data.tables.source.cells import as_cell, is_missing, listed
from torch_hebb.data.tables.source.columns import map_cells

Signs = str | Mapping[str, int]

_SHORT = {
    "ach": "acetylcholine",
    "cholinergic": "acetylcholine",
    "glu": "glutamate",
    "glut": "glutamate",
    "glutamatergic": "glutamate",
    "gabaergic": "gaba",
    "gly": "glycine",
    "his": "histamine",
    "hist": "histamine",
    "da": "dopamine",
    "ser": "serotonin",
    "5ht": "serotonin",
    "oct": "octopamine",
    "oa": "octopamine",
    "tyr": "tyramine",
    "unk": "",
    "unknown": "",
    "unclear": "",
}
_SHARED = {"acetylcholine": 1, "gaba": -1, "dopamine": 1, "serotonin": 1}
_ANIMALS = {
    "fly": _SHARED | {"glutamate": -1, "histamine": -1, "octopamine": 1, "tyramine": 1},
    "vertebrate": _SHARED | {"glutamate": 1, "glycine": -1},
}
_REST = "*"


def sign_table(signs: Signs) -> dict[str, int]:
    """Return the sign of each transmitter by its full name, or refuse ``signs``."""
    if isinstance(signs, str) and signs in _ANIMALS:
        return _ANIMALS[signs]
    if not isinstance(signs, Mapping) or any(sign not in (1, -1) for sign in signs.values()):
        raise ValueError(
            f"signs must be one of {listed([*_ANIMALS])}, or give each transmitter 1 or -1 as in "
            f"{{'ach': 1, 'gaba': -1}}, got {signs!r}"
        )
    return {key if key == _REST else _full_name(str(key)): sign for key, sign in signs.items()}


def _full_name(cell: str) -> str:
    word = "" if is_missing(cell) else "-" * cell.strip().startswith("-") + plain(cell)
    return _SHORT.get(word, word)


def full_names(column: np.ndarray) -> np.ndarray:
    """Return the transmitters in a column by their full names, with "" for none."""
    return map_cells(column, lambda cell: _full_name(as_cell(cell)), object)


def by_majority(links: pd.DataFrame, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the transmitter with most of each neuron's output, and whether it has others too."""
    votes = links.groupby(["pre", "transmitter"], observed=True).weight.sum().reset_index()
    votes["transmitter"] = full_names(votes.transmitter.to_numpy())
    votes = (
        votes[votes.transmitter != ""].groupby(["pre", "transmitter"]).weight.sum().reset_index()
    )
    best = votes.sort_values("weight", ascending=False, kind="stable").drop_duplicates("pre")
    most = np.full(size, "", dtype=object)
    most[best.pre] = best.transmitter
    return most, np.bincount(votes.pre, minlength=size) > 1


def find_excitatory(
    transmitters: np.ndarray, sends: np.ndarray, table: dict[str, int], notes: list[str]
) -> np.ndarray:
    """Return one bool for each neuron. Only one that ``sends`` to another needs a known sign."""
    present = set(transmitters[sends])
    if present == {""}:
        raise ValueError("no neuron has a transmitter; set transmitter to a column that holds them")
    if _REST in table:
        if unused := sorted({*table} - {*transmitters, _REST}):
            if not any(table[name] != table[_REST] for name in {*table} & {*transmitters}):
                raise ValueError(
                    f"signs names {listed(unused)}, but the neurons have {listed(sorted(present))}"
                )
            notes.append(f"signs names {listed(unused)}, which no neuron has")
    elif absent := sorted(present - {*table, ""}):
        raise ValueError(
            f"signs gives no sign for {listed(absent)}; pass a dict with 1 or -1 for each "
            f"transmitter, in which {_REST!r} stands for all others"
        )
    elif "" in present - {*table}:
        notes.append(
            f"{np.sum(sends & (transmitters == '')):,} neuron(s) have no transmitter and were "
            f"taken as excitatory; give {_REST!r} a sign in signs to say what they are"
        )
    return np.array([table.get(name, table.get(_REST, 1)) > 0 for name in transmitters])
