"""From a file or an object to connections: which kind of table it is, and where its header is."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.sparse import coo_array, issparse
from torch import Tensor

from torch_hebb.data.connectomes.edge_list import read_edge_list, refuse_networkx
from torch_hebb.data.connectomes.edges import Edges
from torch_hebb.data.connectomes.matrix import (
    from_entries,
    labelled_layout,
    looks_like_matrix,
    read_matrix,
)
from torch_hebb.data.connectomes.names import Choice, find_name, usual_columns
from torch_hebb.data.connectomes.neurons import Neurons, read_neurons
from torch_hebb.data.tables.source import Source, TableLike
from torch_hebb.data.tables.source.cells import Row, clean, is_number
from torch_hebb.data.tables.source.layout import find_layout, usual_width
from torch_hebb.data.tables.source.text import Text

_MOST_TITLES = 30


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

    source = Source(table, notes, header=header, **options)
    if rivals := [note for note in notes if "set key" in note]:  # each may be another network
        raise ValueError(rivals[0].replace(" was read and not ", " is one table beside "))
    refuse_networkx(source)
    named = _naming_row(source.head, pre=choices["pre"], post=choices["post"])
    if named and rows:
        raise ValueError("rows is for a matrix, but the header is that of an edge list")
    may_be_matrix = not (is_list or named)
    if isinstance(source.content, Text):
        if (
            may_be_matrix
            and header is not False
            and (layout := labelled_layout(source.head, header))
        ):
            source.layout = layout
            return read_matrix(source, rows, notes)
        if header is None and not named and not rows and (first := _first_of_words(source.head)):
            _refuse_unless_data(first, source)
            header = False
        source.layout = find_layout(source.head, header, named, notes)
    if may_be_matrix and (rows or looks_like_matrix(source)):
        return read_matrix(source, rows, notes)
    return read_edge_list(source, choices, notes)


def open_neurons(
    table: TableLike, choice: Choice, edges: Edges, notes: list[str], **options: str | None
) -> Neurons:
    """Read a table of neurons, or a plain list of their ids."""
    if isinstance(table, list | tuple | np.ndarray | pd.Index) and np.ndim(table[0]) == 0:
        table = table if isinstance(table[0], dict) else {"id": table}
    source = Source(table, notes, expected=["id", "name", "cell name"], **options)
    connected = set() if edges.order == "positions" else set(edges.ids)
    if isinstance(source.content, Text):
        named, header = _naming_row(source.head, id=choice), None
        if not named and (first := _first_of_words(source.head)):
            if not connected:
                header = sum(row.line >= first.line for row in source.rows()) != len(edges.ids)
            elif connected.intersection(map(clean, first.cells)):
                header = False
        source.layout = find_layout(source.head, header, named, notes)
    return read_neurons(source, choice, connected, notes)


def _naming_row(head: list[Row], **choices: Choice) -> list[str]:
    """Return the names in the first row that has a column for each purpose, if there is one."""

    def has(purpose: str, choice: Choice, names: list[str]) -> bool:
        if isinstance(choice, str) and not choice.isdecimal():
            return find_name(choice, names) is not None
        return bool(usual_columns(purpose, names))

    width = usual_width(head)
    for row in head[: min(_MOST_TITLES, 1 + 10**5 // width)]:
        names = [*map(clean, row.cells)]
        if abs(len(names) - width) < 2 and all(has(*each, names) for each in choices.items()):
            return names
    return []


def _first_of_words(head: list[Row]) -> Row | None:
    """Return the first full row of a table that has no numbers to tell its header by."""
    width = usual_width(head)
    full = [row for row in head if len(row.cells) >= width and not row.cells[0].startswith("# ")]
    return None if any(is_number(cell) for row in full for cell in row.cells) else full[0]


def _refuse_unless_data(first: Row, source: Source) -> None:
    """A neuron's name comes again in other rows, and that of a column does not."""
    cells = {*map(str.strip, first.cells)} - {""}
    others = (row.cells for row in source.rows() if row.cells != first.cells)
    if all(cells.isdisjoint(map(str.strip, row)) for row in others):
        raise ValueError(
            f"line {first.line} may be a header; set header to say whether it is, and pre and post "
            "to the columns of the presynaptic and the postsynaptic neuron"
        )
