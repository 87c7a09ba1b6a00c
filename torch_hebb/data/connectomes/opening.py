"""From a file or an object to connections: which kind of table it is, and where its header is."""

import re
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.sparse import coo_array, issparse
from torch import Tensor

from torch_hebb.data.connectomes.edge_list import read_edge_list
from torch_hebb.data.connectomes.edges import Edges
from torch_hebb.data.connectomes.matrix import (
    from_entries,
    labelled_layout,
    looks_like_matrix,
    read_matrix,
)
from torch_hebb.data.connectomes.names import Choice, plain, usual_columns
from torch_hebb.data.connectomes.neurons import Neurons, read_neurons
from torch_hebb.data.tables.source import Source, TableLike
from torch_hebb.data.tables.source.cells import Row, clean, is_number
from torch_hebb.data.tables.source.layout import find_layout, usual_width
from torch_hebb.data.tables.source.text import Text

_LISTS = list, tuple, range, np.ndarray, pd.Index
_COMMONEST_NAMES = "pre", "post", "source", "target", "id", "name"


def tables_of_graph(graph: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the edges and the nodes of a NetworkX graph. An undirected edge goes both ways."""
    edges = graph.to_directed(as_view=True).edges(data=True)
    links = [{**about, "pre": pre, "post": post} for pre, post, about in edges]
    nodes = [{"node": node, **about} for node, about in graph.nodes(data=True)]
    return pd.DataFrame(links), pd.DataFrame(nodes)


def open_edges(
    table: TableLike,
    choices: dict[str, Choice],
    rows: str | None,
    header: bool | None,
    notes: list[str],
    **options: str | None,
) -> Edges:
    """Read an edge list or a matrix. The ``options`` are those of :class:`Source`."""
    is_list = any(choices[purpose] is not None for purpose in ("pre", "post", "weight"))
    if isinstance(table, Tensor) and table.layout != torch.strided:
        entries = table.detach().cpu().to_sparse().coalesce()
        table = coo_array((entries.values().numpy(), entries.indices().numpy()), entries.shape)
    if issparse(table):
        if is_list:
            raise ValueError("pre, post and weight are for an edge list; set rows for a matrix")
        return from_entries(coo_array(table), rows, (None, None), "row {}".format, notes)

    expected = [*_COMMONEST_NAMES, *(c for c in choices.values() if isinstance(c, str))]
    source = Source(table, notes, header=header, expected=expected, **options)
    if rivals := [note for note in notes if "set key" in note]:  # each may be another network
        raise ValueError(rivals[0].replace(" was read and not ", " is one table beside "))
    if any(re.match(r"\S+\s+\S+\s+\{'", " ".join(row.cells)) for row in source.head):
        raise ValueError(
            "this is an edge list of NetworkX with weights in braces; read it with "
            "networkx.read_edgelist(path, create_using=networkx.DiGraph), and pass on the graph"
        )
    if not is_list and header is not False and (layout := labelled_layout(source, header)):
        source.layout = layout
        return read_matrix(source, rows, notes)
    if header is None and not rows and (first := _first_of_words(source)):
        is_header = _names_any(first, ["pre", "post"], expected)
        if not (is_header or _comes_again(first, source)):
            raise ValueError(
                f"line {first.line} may be a header; set header to say whether it is, and pre and "
                "post to the columns of the presynaptic and the postsynaptic neuron"
            )
        source.layout = find_layout(source.head, is_header, (), notes)
    is_named = all(usual_columns(purpose, source.names) for purpose in ("pre", "post"))
    if is_named and rows:
        raise ValueError("rows is for a matrix, but the header is that of an edge list")
    if rows or (not (is_list or is_named) and looks_like_matrix(source)):
        return read_matrix(source, rows, notes)
    return read_edge_list(source, choices, header is None, notes)


def open_neurons(
    table: TableLike, choice: Choice, edges: Edges, notes: list[str], **options: str | None
) -> Neurons:
    """Read a table of neurons, or a plain list of their ids."""
    if isinstance(table, _LISTS) and all(map(np.isscalar, table)):
        table = {"id": table}
    expected = [*_COMMONEST_NAMES, str(choice or "id")]
    source = Source(table, notes, header=None, expected=expected, **options)
    connected = set() if edges.order == "positions" else set(edges.ids)
    if first := _first_of_words(source):
        if not connected:
            header: bool | None = sum(r.line >= first.line for r in source.rows()) != len(edges.ids)
        elif connected.intersection(map(clean, first.cells)):
            header = False
        else:
            header = _names_any(first, ["id"], expected) or None
        source.layout = find_layout(source.head, header, (), notes)
    return read_neurons(source, choice, connected, notes)


def _first_of_words(source: Source) -> Row | None:
    """Return the first full row of a text that has no numbers to tell its header by."""
    width = usual_width(source.head) if isinstance(source.content, Text) else np.inf
    full = [row for row in source.head if len(row.cells) >= width]
    if not full or any(is_number(cell) for row in full for cell in row.cells):
        return None
    most = max(sum(map(bool, row.cells)) for row in full)
    return next(row for row in full if 2 * sum(map(bool, row.cells)) > most)


def _names_any(row: Row, purposes: list[str], expected: list[str]) -> bool:
    is_expected = not {*map(plain, expected)}.isdisjoint(map(plain, row.cells))
    return is_expected or any(usual_columns(purpose, row.cells) for purpose in purposes)


def _comes_again(first: Row, source: Source) -> bool:
    """A neuron's name comes again in other rows, and that of a column does not."""
    cells = {*map(str.strip, first.cells)} - {""}
    others = (row.cells for row in source.rows() if row.cells != first.cells)
    return not all(cells.isdisjoint(map(str.strip, row)) for row in others)
