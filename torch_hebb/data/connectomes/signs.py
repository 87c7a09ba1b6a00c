"""The sign of each neuron, from its transmitter."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torch_hebb.data.connectomes.connectome import Connectome
from torch_hebb.data.connectomes.names import Choice, choose_column, plain
from torch_hebb.data.messages import listed, note
from torch_hebb.data.tables.source import find_names, map_cells
from torch_hebb.data.tables.source.cells import as_cell, is_missing

Signs = str | Mapping[str, int]
Table = dict[str, int]

_SHORT_FORMS = {
    "acetylcholine": "ach cholinergic",
    "glutamate": "glu glut glutamatergic",
    "gaba": "gabaergic",
    "glycine": "gly",
    "histamine": "his hist",
    "dopamine": "da",
    "serotonin": "ser 5ht",
    "octopamine": "oct oa",
    "tyramine": "tyr",
    "": "unk unknown unclear",
}
_FULL = {short: name for name, forms in _SHORT_FORMS.items() for short in forms.split()}
_SHARED = {"acetylcholine": 1, "gaba": -1, "dopamine": 1, "serotonin": 1}
_ANIMALS = {
    "fly": _SHARED | {"glutamate": -1, "histamine": -1, "octopamine": 1, "tyramine": 1},
    "vertebrate": _SHARED | {"glutamate": 1, "glycine": -1},
}
_REST = "*"


def sign_table(signs: Signs) -> Table:
    """Return the sign of each transmitter by its full name, or refuse ``signs``."""
    if isinstance(signs, str) and signs in _ANIMALS:
        return _ANIMALS[signs]
    if not isinstance(signs, Mapping) or any(sign not in (1, -1) for sign in signs.values()):
        raise ValueError(
            f"signs must be one of {listed([*_ANIMALS])}, or give each transmitter 1 or -1 as in "
            f"{{'ach': 1, 'gaba': -1}}, got {signs!r}"
        )
    return {key if key == _REST else _full_name(str(key)): sign for key, sign in signs.items()}


def _full_name(value: object) -> str:
    """Return the full name of a transmitter, or "" for none."""
    cell = as_cell(value).strip()
    word = "" if is_missing(cell) else "-" * cell.startswith("-") + plain(cell)
    return _FULL.get(word, word)


def signed(brain: Connectome, links: pd.DataFrame, choice: Choice, table: Table) -> Connectome:
    """Take each transmitter from the table of neurons, or else from most of its ``links``."""
    names, transmitters = [*brain.annotations], np.full(len(brain), "", dtype=object)
    if choice is None:
        name = choose_column("transmitter", None, names)
    else:
        name = find_names([str(choice)], names).get(str(choice))
    if name is not None:
        transmitters = map_cells(brain.annotations[name], _full_name, object)
        brain = replace(brain, columns=brain.columns | {"transmitter": name})
    elif "transmitter" not in links:
        problem = f"{choice!r} names no column" if choice else "no column of transmitters was found"
        raise ValueError(f"{problem}; set transmitter to the column that signs applies to")
    if "transmitter" in links:
        links = links[links.pre >= 0]  # those of unknown neurons are dropped
        votes = links.groupby(["pre", "transmitter"]).weight.sum().reset_index()
        votes["transmitter"] = map_cells(votes.transmitter.to_numpy(), _full_name, object)
        votes = votes[(votes.transmitter != "") & (transmitters[votes.pre] == "")]
        sums = votes.groupby(["pre", "transmitter"], as_index=False).weight.sum()
        best = sums.sort_values("weight", ascending=False, kind="stable").drop_duplicates("pre")
        transmitters[best.pre] = best.transmitter
        if mixed := np.sum(np.bincount(sums.pre) > 1):
            note(f"{mixed:,} neuron(s) have several transmitters, and got the one with most weight")
    sends = np.bincount(brain.weights.col_indices().numpy(), minlength=len(brain)) > 0
    return brain.with_signs(_are_excitatory(transmitters, sends, table))


def _are_excitatory(transmitters: np.ndarray, sends: np.ndarray, table: Table) -> np.ndarray:
    """Return one bool for each neuron. Only one that ``sends`` to another needs a known sign."""
    present = set(transmitters[sends])
    if present == {""}:
        raise ValueError("no neuron has a transmitter; set transmitter to a column that holds them")
    if _REST in table:
        if unused := sorted({*table} - {*transmitters, _REST}):
            problem = f"signs names {listed(unused)}, but there are {listed(sorted(present))}"
            if all(table[name] == table[_REST] for name in {*table} & {*transmitters}):
                raise ValueError(problem)
            note(problem)
    elif absent := sorted(present - {*table, ""}):
        raise ValueError(
            f"signs gives no sign for {listed(absent)}; pass a dict with 1 or -1 for each "
            f"transmitter, in which {_REST!r} stands for all others"
        )
    elif "" in present - {*table}:
        example = {name or "unknown": table.get(name, 1) for name in sorted(present)}
        raise ValueError(
            f"{np.sum(sends & (transmitters == '')):,} neuron(s) have no transmitter; say what "
            f"they are, as in signs={example}"
        )
    return np.array([table.get(name, table.get(_REST, 1)) > 0 for name in transmitters])
