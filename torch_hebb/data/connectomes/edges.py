"""Connections as every reader returns them, and the kinds of synapse that they may be."""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from torch_hebb.data.connectomes.names import plain
from torch_hebb.data.messages import listed, note
from torch_hebb.data.tables.source import Columns
from torch_hebb.data.tables.values import Where

Synapses = Literal["chemical", "electrical", "both"]
Order = Literal["none", "matrix", "positions"]

_KINDS = {
    "chemical": "chem(ical)?(syn(apse)?)?|sen[dt](joint|poly)?|sp?|c|nmj|neuromuscular(junction)?",
    "received": "received?(joint|poly)?|rp?",
    "electrical": "elec(trical)?(syn(apse)?|junction)?|gap(junctions?|jn)?|(generic)?gj|ej?|g",
}
_SWAP = {"pre": "post", "post": "pre"}
_KIND_NAME, _MOST_KINDS = "(type|kind|column.)$", 100


class Edges(NamedTuple):
    """Connections, with their neurons as positions in ``ids``.

    Attributes:
        links: "pre", "post", "weight" and perhaps "transmitter" and "kind", by the row of origin.
        order: Whether the ids come in no order that means anything, in that of a matrix, or are
            just the positions in a matrix without labels.
        where: Names a row of origin.
        doubt: Names two ids that may be one neuron, for a table of neurons to settle.
    """

    ids: list[str]
    links: pd.DataFrame
    order: Order
    where: Where
    columns: dict[str, str]
    doubt: str | None = None


def find_kinds(table: Columns, names: list[str]) -> tuple[str, pd.Categorical] | None:
    """Return the column that tells kinds of synapse apart, if there is one, and each row's kind."""
    for name in names:
        cells = [*dict.fromkeys(table.text(name))]
        words = [plain(cell) for cell in cells[:_MOST_KINDS]]
        kinds = [next((k for k, p in _KINDS.items() if re.fullmatch(p, w)), "") for w in words]
        spelt_out = any(kind and len(word) > 2 for kind, word in zip(kinds, words, strict=True))
        # Letters such as "S" and "R" could mean anything in a column of another name.
        lettered = all(kinds) and "chemical" in kinds and re.search(_KIND_NAME, plain(name))
        if len(cells) <= _MOST_KINDS and (spelt_out or lettered):
            rest = "other" if "chemical" in kinds else "chemical"  # transmitters, for instance
            if rest == "other" and "" in kinds:
                note(f"rows of the unknown kind {cells[kinds.index('')]!r} were left out")
            codes = pd.factorize(table.text(name))[0]
            return name, pd.Categorical([kind or rest for kind in kinds])[codes]
    return None


def of_kind(edges: Edges, synapses: Synapses | None) -> Edges:
    """Return the wanted synapses: each chemical one once, and each gap junction both ways."""
    links = edges.links
    if "kind" not in links:
        return edges._replace(links=_both_ways(links)) if synapses == "electrical" else edges
    present = {"chemical" if kind == "received" else kind for kind in links.kind.unique()}
    column = edges.columns["kind"]
    if synapses is None and len(present) > 1:
        raise ValueError(
            f"{column!r} tells apart the kinds of connection {listed(sorted(present))}; set "
            "synapses to 'chemical', 'electrical' or 'both'"
        )
    if synapses not in (None, "both", *present):
        raise ValueError(f"synapses is {synapses!r}, but {column!r} shows none of that kind")
    sent, received, gaps = (links[links.kind == kind] for kind in _KINDS)
    parts = {"chemical": _with_reversed(sent, received), "electrical": _both_ways(gaps)}
    return edges._replace(links=parts.get(str(synapses), pd.concat(parts.values())))


def _both_ways(gaps: pd.DataFrame) -> pd.DataFrame:
    """Some tables list a gap junction for each of its two neurons, and others once."""
    between = gaps[gaps.pre != gaps.post]
    completed = _with_reversed(gaps, between)
    is_twice = 2 * (len(completed) - len(gaps)) < len(between)
    return completed if is_twice else pd.concat([gaps, between.rename(columns=_SWAP)])


def _with_reversed(links: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Add the reverse of each of the ``others``, unless that pair is listed already."""
    others = others.rename(columns=_SWAP)
    own, theirs = (each.pre.astype(np.int64) * 2**32 + each.post for each in (links, others))
    return pd.concat([links, others[~theirs.isin(own).to_numpy()]])
