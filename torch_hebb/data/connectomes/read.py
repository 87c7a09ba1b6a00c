"""The reader of connectomes, which joins the connections to the table of neurons."""

from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from torch_hebb.data.connectomes.connectome import Connectome
from torch_hebb.data.connectomes.edges import Edges, Synapses, of_kind
from torch_hebb.data.connectomes.ids import in_one_case, respelt, typed
from torch_hebb.data.connectomes.names import Choice, find_column, find_name
from torch_hebb.data.connectomes.neurons import Neurons
from torch_hebb.data.connectomes.opening import open_edges, open_neurons, tables_of_graph
from torch_hebb.data.connectomes.signs import (
    Signs,
    by_majority,
    find_excitatory,
    full_names,
    sign_table,
)
from torch_hebb.data.tables.source import TableLike, reporting
from torch_hebb.functional.connectivity import from_edges


def read_connectome(
    path: TableLike | Any,
    neurons: TableLike | None = None,
    *,
    pre: str | int | None = None,
    post: str | int | None = None,
    weight: str | int | None = None,
    rows: Literal["pre", "post"] | None = None,
    synapses: Synapses | None = None,
    id_column: str | int | None = None,
    unknown: Literal["refuse", "keep", "drop"] = "refuse",
    case_sensitive: bool | None = None,
    signs: Signs | None = None,
    transmitter: str | int | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    key: str | None = None,
) -> Connectome:
    """Read an edge list or an adjacency matrix, and optionally a table of its neurons.

    The usual names of columns are known, such as FlyWire's and neuPrint's, and any other column is
    chosen by its name or its number from 1. The weights of a repeated pair add up. What is
    ambiguous or cannot be read is a ``ValueError`` with the cause and the option that settles it.

    Args:
        path: The connections, as any file or object that :func:`read_table` takes, a sparse matrix
            of SciPy or torch, or a NetworkX graph.
        neurons: A table with one row for each neuron, or a list of ids, which gives their order.
            Without it, the ids of an edge list are sorted, and a matrix or a graph keeps its own.
        pre: The column of an edge list that holds the presynaptic neurons.
        post: The column of the postsynaptic neurons.
        weight: The column of weights. With False, or if there is none, each row counts 1.
        rows: Says that the file is a matrix, and whether its rows are the presynaptic or the
            postsynaptic neurons.
        synapses: The kind to read if a column tells chemical synapses from gap junctions, which
            go both ways. Without such a column, "electrical" says that all are gap junctions.
        id_column: The column of ``neurons`` that holds their ids.
        unknown: Whether to refuse, keep or drop a connected neuron that ``neurons`` lacks.
        case_sensitive: Whether ids that differ only in case are different neurons. By default
            ``neurons`` decides, and without it such ids are refused.
        signs: Gives each neuron's weights the sign of its transmitter. It is "fly", "vertebrate",
            or a dict of 1 or −1 for each transmitter, in which "*" stands for all others.
        transmitter: The column of transmitters, in ``neurons`` or in the edge list. A number
            refers to the edge list.
        header: Whether ``path`` has a row of names.
        decimal: The decimal mark of both files, ``"."`` or ``","``.
        encoding: Their code page, if they are not Unicode.
        key: The name of the sheet or the array in ``path``.
    """
    if synapses not in (None, *get_args(Synapses)):
        raise ValueError(f"synapses must be 'chemical', 'electrical' or 'both', got {synapses!r}")
    if rows not in (None, "pre", "post"):
        raise ValueError(f"rows must be 'pre' or 'post', got {rows!r}")
    if unknown not in ("refuse", "keep", "drop"):
        raise ValueError(f"unknown must be 'refuse', 'keep' or 'drop', got {unknown!r}")
    if hasattr(path, "to_directed"):  # a graph of NetworkX
        path, nodes = tables_of_graph(path)
        neurons = nodes if neurons is None else neurons
    if neurons is None and (id_column is not None or unknown != "refuse"):
        raise ValueError("id_column and unknown apply to a table of neurons; pass it as neurons")
    if signs is None and transmitter is not None:
        raise ValueError("transmitter chooses the column that signs applies to; set signs too")
    if rows and not (pre is post is weight is None):
        raise ValueError("rows is for a matrix, and pre, post and weight are for an edge list")
    table = None if signs is None else sign_table(signs)

    choices = {
        "pre": pre,
        "post": post,
        "weight": weight,
        "transmitter": table is not None and transmitter,
    }
    spelling = {"decimal": decimal, "encoding": encoding}
    with reporting(path) as notes:
        edges = of_kind(
            open_edges(path, choices, rows, header, notes, key=key, **spelling), synapses
        )
        _check_weights(edges, signed=table is not None)
    with reporting(neurons) as notes:
        listed = (
            None if neurons is None else open_neurons(neurons, id_column, edges, notes, **spelling)
        )
    with reporting(path) as notes:
        ids, places = _arrange(edges, listed, unknown, case_sensitive)
        links = edges.links.assign(pre=places[edges.links.pre], post=places[edges.links.post])
        brain = _connect(links[(links.pre >= 0) & (links.post >= 0)], ids, listed, edges.columns)
        if table is not None:
            brain = _with_signs(brain, links[links.pre >= 0], transmitter, table, notes)
    return brain


def _check_weights(edges: Edges, *, signed: bool) -> None:
    links = edges.links
    negative = links.weight < 0
    marked = links.weight.isin([-999, -9999]) & (links.weight[negative].nunique() == 1)
    problems = {
        "has no weight; fill it in, or delete the row": marked | ~np.isfinite(links.weight),
        "has a negative weight, so the file has signs of its own; leave signs out": negative
        & signed,
    }
    if signed and "kind" in links:
        problem = "is a gap junction, which has no sign; set synapses to 'chemical'"
        problems[problem] = links.kind == "electrical"
    for problem, wrong in problems.items():
        if wrong.any():
            raise ValueError(f"{edges.where(wrong.idxmax())} {problem}")


def _arrange(
    edges: Edges, neurons: Neurons | None, unknown: str, case_sensitive: bool | None
) -> tuple[list[str], np.ndarray]:
    """Return the ids in their final order, and the place of each of the edges' ids, or −1."""
    own = edges.ids
    if neurons is None:
        if edges.doubt:
            raise ValueError(f"{edges.doubt}; correct it, or list the true ids as neurons")
        if edges.order == "none" and not case_sensitive:
            own = in_one_case(own, merge=case_sensitive is False)
        ids = own if edges.order != "none" else list(map(str, sorted(typed([*{*own}]))))
    elif edges.order == "positions":
        if len(neurons.ids) != len(own):
            raise ValueError(
                f"the matrix has no labels, so the table of neurons must have one row for each of "
                f"its {len(own):,} rows, but has {len(neurons.ids):,}"
            )
        ids = own = neurons.ids
    else:
        if case_sensitive is False or (case_sensitive is None and unknown == "refuse"):
            own = respelt(own, neurons.ids)
        known = set(neurons.ids)
        absent = [name for name in own if name not in known]
        if absent and (unknown == "refuse" or len(absent) == len(own)):
            uses = (edges.links[["pre", "post"]] == own.index(absent[0])).any(axis=1)
            place = (
                f"{edges.where(uses.idxmax())}: " if edges.order == "none" and uses.any() else ""
            )
            raise ValueError(
                f"{place}the id {absent[0]} is unknown, as {neurons.column!r} in the table of "
                f"neurons lacks {len(absent):,} of the {len(own):,} connected neurons; set "
                "id_column if another column has them, or unknown to 'keep' or 'drop'"
            )
        ids = neurons.ids + (absent if unknown == "keep" else [])
    return ids, pd.Index(ids).get_indexer(own).astype(np.int32)


def _connect(
    links: pd.DataFrame, ids: list[str], neurons: Neurons | None, columns: dict[str, str]
) -> Connectome:
    sums = coo_array((links.weight, (links.post, links.pre)), (len(ids),) * 2).tocsr()
    sums.eliminate_zeros()  # a mask would take them for synapses
    entries = sums.tocoo()
    weights = from_edges(len(ids), pre=entries.col, post=entries.row, weights=entries.data)
    if neurons is None:
        return Connectome(typed(ids), weights, columns=columns)
    annotations = {name: _padded(column, len(ids)) for name, column in neurons.annotations.items()}
    return Connectome(
        typed(ids), weights, annotations, columns=columns | {"id_column": neurons.column}
    )


def _padded(column: np.ndarray, size: int) -> np.ndarray:
    """Give the neurons that the table lacks NaN in a column of floats, and else ""."""
    gap = np.array([np.nan]) if column.dtype.kind == "f" else np.array([""], dtype=object)
    return np.append(column, gap.repeat(size - len(column))) if size > len(column) else column


def _with_signs(
    brain: Connectome, links: pd.DataFrame, choice: Choice, table: dict[str, int], notes: list[str]
) -> Connectome:
    """Take each transmitter from the table of neurons, or failing that from the connections."""
    names = list(brain.annotations)
    c = find_column("transmitter", None, names) if choice is None else find_name(str(choice), names)
    if c is None and "transmitter" not in links:
        problem = f"{choice!r} names no column" if choice else "no column of transmitters was found"
        raise ValueError(f"{problem}; set transmitter to the column that signs applies to")
    transmitters, columns = np.full(len(brain), "", dtype=object), brain.columns
    if c is not None:
        transmitters = full_names(brain.annotations[names[c]])
        columns = columns | {"transmitter": names[c]}
    if "transmitter" in links:
        most, mixed = by_majority(links, len(brain))
        if count := np.sum(mixed & (transmitters == "")):
            notes.append(
                f"{count:,} neuron(s) have several transmitters, and each was given the one with "
                "most of its weight"
            )
        transmitters = np.where(transmitters == "", most, transmitters)
    sends = np.bincount(brain.weights.col_indices().numpy(), minlength=len(brain)) > 0
    signed = brain.with_signs(find_excitatory(transmitters, sends, table, notes))
    return replace(signed, columns=columns)
