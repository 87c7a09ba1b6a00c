"""A table with one connection in each row."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torch_hebb.data.connectomes.edges import Edges, find_kinds
from torch_hebb.data.connectomes.ids import number_ids
from torch_hebb.data.connectomes.names import Choice, choose_column, plain
from torch_hebb.data.messages import listed, note
from torch_hebb.data.tables.source import Columns, Source, find_column, find_names, map_cells
from torch_hebb.data.tables.source.cells import as_cell, clean
from torch_hebb.data.tables.subjects import codes

Select = Mapping[str | int, object]

_ANIMAL = "(dataset|animal|specimen|individual|subject|worm|(em)?series|sex|stage|age|study)(id)?"
_PART = "neuropil|roi|region|compartment|side|hemi|type|nt$|transmitter"


def read_edge_list(
    source: Source, choices: dict[str, Choice], select: Select, header: bool | None
) -> Edges:
    """Read the connections. The choice of "weight" or "transmitter" may be False, for none."""
    names, layout, chosen = source.names, source.layout, _neuron_columns(source, choices)
    ends = [*chosen.values()]
    has_zeros = any(re.fullmatch(r" *0\d+ *", cell) for row in layout.sample for cell in row)
    table = source.read(text=ends if has_zeros else ())
    if any(table.arrays[name].dtype.kind in "bf" for name in ends):  # it has lost their spelling
        table = source.read(text=ends)
    selected = {find_column("select", choice, names): select[choice] for choice in select}
    table = _selected(table, selected, ends[1])
    ids, (pre, post) = number_ids([table.arrays[name] for name in ends], table.where)
    are_titles = np.isin([*map(plain, ids)], [*map(plain, ends)]) & (not ends[0].isdecimal())
    if (repeats := are_titles[pre] & are_titles[post]).any():
        raise ValueError(f"{table.where(int(repeats.argmax()))} is another header; delete it")
    for line, cells in source.head[: layout.start - bool(layout.header)]:
        if len(words := " ".join(cells).split()) > 1 and words[0] in ids and words[1] in ids:
            raise ValueError(f"line {line} is a connection, but unlike the others; make them alike")
    if header is None and layout.names and (ends[0] in ids or ends[1] in ids):
        raise ValueError("the first row names a neuron; set header to say whether it is a header")

    choice = choices["transmitter"]  # the table of neurons may have it instead
    is_here = choice is not False and (not isinstance(choice, str) or find_names([choice], names))
    if is_here and (name := choose_column("transmitter", choice, names)):
        chosen["transmitter"] = name
    chosen |= _weight_column(table, choices["weight"], [*chosen.values(), *selected])
    if not layout.names and any(choices[purpose] is None for purpose in chosen):
        taken = ", ".join(f"{name!r} as {purpose}" for purpose, name in chosen.items())
        note(f"without a header, the reader took {taken}; set those options, or rows for a matrix")

    weights = table.numbers(chosen["weight"])[0] if "weight" in chosen else 1.0
    links = pd.DataFrame({"pre": pre, "post": post, "weight": weights}, copy=False)
    if "transmitter" in chosen:
        links["transmitter"] = pd.Series(
            table.text(chosen["transmitter"]), dtype=object, copy=False
        )
    if kinds := find_kinds(table, [n for n in names if n in table.words and n not in ends]):
        chosen["kind"], links["kind"] = kinds
    _refuse_several(table, [n for n in names if n not in (*chosen.values(), *selected)], pre, post)
    return Edges(ids, links, "none", replace(table, arrays={}).where, chosen)


def _neuron_columns(source: Source, choices: dict[str, Choice]) -> dict[str, str]:
    names, layout = source.names, source.layout
    pre, post = (choose_column(purpose, choices[purpose], names) for purpose in ("pre", "post"))
    filled = [name for name, cell in zip(names, layout.sample[0], strict=True) if cell.strip()]
    if not layout.names and pre is post is None and len(filled) > 1:
        pre, post = filled[:2]
    if pre is None or post is None or pre == post:
        raise ValueError(
            f"the direction is ambiguous, as the columns are {listed(names)}; set pre and post to "
            "those of the presynaptic and the postsynaptic neuron, or set rows for a matrix"
        )
    return {"pre": pre, "post": post}


def _selected(table: Columns, select: dict[str, Any], post: str) -> Columns:
    """Return the rows with the selected values, but for those that end on "NMJ", any muscle."""
    kept = np.ones(len(table), dtype=bool)
    if table.arrays[post].dtype == object:
        kept = map_cells(table.arrays[post], lambda cell: plain(cell) != "nmj", bool)
    for name, values in select.items():
        cells = map_cells(table.text(name), clean, object)
        wanted = [*map(as_cell, np.ravel(values))]
        if absent := {*wanted} - {*cells}:
            raise ValueError(f"{name!r} has no {listed(absent)}, only {listed(pd.unique(cells))}")
        kept &= pd.Series(cells).isin(wanted).to_numpy()
    return table if kept.all() else table.rows(kept)


def _refuse_several(table: Columns, others: list[str], pre: np.ndarray, post: np.ndarray) -> None:
    """Refuse a column that is named like an animal, or whose few labels share many pairs."""
    for name in others:
        is_named = re.fullmatch(_ANIMAL, plain(name))
        if is_named or (name in table.words and not re.search(_PART, plain(name))):
            count = len(values := pd.unique(table.text(name)))
            apart = 1 < count < 13 and codes(pre, post, table.text(name)).max() + 1
            if (is_named and count > 1) or (apart and apart > 1.2 * (codes(pre, post).max() + 1)):
                raise ValueError(
                    f"{name!r} may tell the animals {listed(values)} apart; set select to one, as "
                    f"in {{{name!r}: {values[0]!r:.40}}}, or to a list of those that are to add up"
                )


def _weight_column(table: Columns, choice: Choice, taken: list[str]) -> dict[str, str]:
    if choice is False:
        return {}
    if name := choose_column("weight", choice, names := [*table.arrays]):
        if name in taken:
            raise ValueError(f"{name!r} cannot hold both the weights and the neurons")
        return {"weight": name}
    titled = [name for name, title in zip(names, table.header or names, strict=True) if title]
    free = [name for name in titled if name not in table.words and name not in taken]
    rivals = [name for name in free if np.isfinite(table.parsed(name)).any()]
    if len(rivals) > (0 if table.header else 1):
        raise ValueError(f"{listed(rivals)} could be the weight; set weight to one, or to False")
    return {"weight": rivals[0]} if rivals else {}
