"""The reader of connectomes: it opens a list or a matrix, and joins it to the table of neurons."""

import re
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import torch
from scipy.sparse import coo_array, issparse
from torch import Tensor

from torch_hebb.data.connectomes import matrix
from torch_hebb.data.connectomes.connectome import Connectome
from torch_hebb.data.connectomes.edge_list import Select, read_edge_list
from torch_hebb.data.connectomes.edges import Edges, Synapses, of_kind
from torch_hebb.data.connectomes.ids import in_one_case, respelt, typed
from torch_hebb.data.connectomes.names import Choice, expecting, usual_columns
from torch_hebb.data.connectomes.neurons import Neurons, read_neurons
from torch_hebb.data.connectomes.signs import Signs, sign_table, signed
from torch_hebb.data.messages import reporting
from torch_hebb.data.tables.source import Source, TableLike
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
    select: Select | None = None,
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
        select: The rows of an edge list to read, as a value or a list of them for some columns,
            such as ``{"animal": "N2U"}``.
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
    for name, value, allowed in [
        ("synapses", synapses, (None, *get_args(Synapses))),
        ("rows", rows, (None, "pre", "post")),
        ("unknown", unknown, ("refuse", "keep", "drop")),
    ]:
        if value not in allowed:
            raise ValueError(f"{name} must be one of {allowed}, got {value!r}")
    if hasattr(path, "to_directed") and hasattr(path, "nodes"):  # a graph of NetworkX
        nodes = [{"node": node, **about} for node, about in path.nodes(data=True)]
        pairs = path.to_directed(as_view=True).edges(data=True)  # an undirected one goes both ways
        path = pd.DataFrame([{**about, "pre": tail, "post": head} for tail, head, about in pairs])
        neurons = pd.DataFrame(nodes) if neurons is None else neurons
    if neurons is None and (id_column is not None or unknown != "refuse"):
        raise ValueError("id_column and unknown apply to a table of neurons; pass it as neurons")
    if signs is None and transmitter is not None:
        raise ValueError("transmitter chooses the column that signs applies to; set signs too")
    table = None if signs is None else sign_table(signs)

    choices = {
        "pre": pre,
        "post": post,
        "weight": weight,
        "transmitter": bool(table) and transmitter,
    }
    spelling = {"decimal": decimal, "encoding": encoding}
    with reporting(path) as notes:
        edges = _open_edges(path, choices, select or {}, rows, header=header, key=key, **spelling)
        if rivals := [text for text in notes if "set key" in text]:  # each may be another network
            raise ValueError(rivals[0].replace(" was read and not ", " is one table beside "))
        _check_weights(edges := of_kind(edges, synapses), has_signs=table is not None)
    with reporting(neurons):
        cells = None if neurons is None else read_neurons(neurons, id_column, edges, **spelling)
    with reporting(path):
        ids, places = _arrange(edges, cells, unknown, case_sensitive)
        links = edges.links.assign(pre=places[edges.links.pre], post=places[edges.links.post])
        brain = Connectome(typed(ids), _summed(links, len(ids)), columns=edges.columns)
        if cells is not None:
            brain.columns["id_column"] = cells.column
            for name, column in cells.annotations.items():
                brain.annotations[name] = _padded(column, len(ids))
        return brain if table is None else signed(brain, links, transmitter, table)


def _open_edges(
    table: TableLike, choices: dict[str, Choice], select: Select, rows: str | None, **options: Any
) -> Edges:
    """Read an edge list or a matrix. The ``options`` are those of :class:`Source`."""
    is_list = bool(select) or any(choices[name] is not None for name in ("pre", "post", "weight"))
    if isinstance(table, Tensor) and table.layout != torch.strided:
        entries = table.detach().cpu().to_sparse().coalesce()
        table = coo_array((entries.values().numpy(), entries.indices().numpy()), entries.shape)
    if is_list and (rows or issparse(table)):
        raise ValueError("rows is for a matrix, and pre, post, weight and select for an edge list")
    if issparse(table):
        return matrix.from_entries(coo_array(table), rows, (None, None), "row {}".format)

    expected, header = expecting(["pre", "post"], choices.values()), options["header"]
    source = Source(table, expected=expected, **options)
    if any(re.match(r"\S+\s+\S+\s+\{'", " ".join(row.cells)) for row in source.head):
        raise ValueError(
            "this is an edge list of NetworkX with weights in braces; read it with "
            "networkx.read_edgelist(path, create_using=networkx.DiGraph), and pass on the graph"
        )
    if not is_list and header is not False and (layout := matrix.labelled_layout(source, header)):
        source.layout = layout
        return matrix.read_matrix(source, rows)
    if source.layout.doubt and not rows:
        raise ValueError(source.layout.doubt)
    is_named = all(usual_columns(purpose, source.names) for purpose in ("pre", "post"))
    if is_named and rows:
        raise ValueError("rows is for a matrix, but the header is that of an edge list")
    if rows or (not (is_list or is_named) and matrix.looks_like_one(source)):
        return matrix.read_matrix(source, rows)
    return read_edge_list(source, choices, select, header)


def _check_weights(edges: Edges, *, has_signs: bool) -> None:
    weights, kinds = edges.links.weight, edges.links.get("kind")
    marked = weights.isin([-999, -9999]) & (weights[weights < 0].nunique() == 1)
    problems = {"has no weight; fill it in, or delete the row": marked | ~np.isfinite(weights)}
    if has_signs:
        problems["has a negative weight, so the file has signs; leave signs out"] = weights < 0
        problems["is a gap junction, which has no sign; set synapses"] = kinds == "electrical"
    for problem, wrong in problems.items():
        if np.any(wrong):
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
            place = f"{edges.where(uses.idxmax())}: " if uses.any() else ""
            raise ValueError(
                f"{place}the id {absent[0]} is unknown, as {neurons.column!r} in the table of "
                f"neurons lacks {len(absent):,} of the {len(own):,} connected neurons; set "
                "id_column if another column has them, or unknown to 'keep' or 'drop'"
            )
        ids = neurons.ids + (absent if unknown == "keep" else [])
    return ids, pd.Index(ids).get_indexer(own).astype(np.int32)


def _summed(links: pd.DataFrame, size: int) -> Tensor:
    """Add up repeated pairs, but for those with a neuron that was dropped."""
    links = links[(links.pre >= 0) & (links.post >= 0)]
    sums = coo_array((links.weight, (links.post, links.pre)), (size, size)).tocsr()
    sums.eliminate_zeros()  # a mask would take them for synapses
    entries = sums.tocoo()
    return from_edges(size, pre=entries.col, post=entries.row, weights=entries.data)


def _padded(column: np.ndarray, size: int) -> np.ndarray:
    """Give the neurons that the table lacks NaN in a column of floats, and else ""."""
    gap = np.array([np.nan]) if column.dtype.kind == "f" else np.array([""], dtype=object)
    return np.append(column, gap.repeat(size - len(column))) if size > len(column) else column
