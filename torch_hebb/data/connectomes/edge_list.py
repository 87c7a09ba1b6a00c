"""A table with one connection in each row."""

import re

import numpy as np
import pandas as pd

from torch_hebb.data.connectomes.edges import Edges, find_kinds
from torch_hebb.data.connectomes.ids import number_ids
from torch_hebb.data.connectomes.names import Choice, find_column, find_name, plain, usual_columns
from torch_hebb.data.tables.source import Columns, Source
from torch_hebb.data.tables.source.cells import listed


def read_edge_list(
    source: Source, choices: dict[str, Choice], guessed_header: bool, notes: list[str]
) -> Edges:
    """Read the connections. The choice of "weight" or "transmitter" may be False, for none."""
    names, header = source.names, source.layout.names
    chosen = _neuron_columns(source, choices)
    ends = [*chosen.values()]
    table = source.read(text=ends if _has_leading_zeros(source) else ())
    if any(table.arrays[name].dtype.kind in "bf" for name in ends):  # it has lost their spelling
        table = source.read(text=ends)
    table, ids, pre, post = _connections(table, ends, notes)
    for line, cells in source.head[: max(source.layout.start - bool(header), 0)]:
        if len(words := " ".join(cells).split()) > 1 and words[0] in ids and words[1] in ids:
            raise ValueError(f"line {line} is a connection, but unlike the others; make them alike")
    if guessed_header and header and (ends[0] in ids or ends[1] in ids):
        raise ValueError("the first row names a neuron; set header to say whether it is a header")

    if (choice := choices["transmitter"]) is not False:  # the table of neurons may have it instead
        named = isinstance(choice, str)
        c = find_name(str(choice), names) if named else find_column("transmitter", choice, names)
        chosen |= {} if c is None else {"transmitter": names[c]}
    chosen |= _weight_column(table, choices["weight"], [*chosen.values()])
    if not header and (guessed := [purpose for purpose in chosen if choices[purpose] is None]):
        taken = ", ".join(f"{chosen[purpose]!r} as {purpose}" for purpose in guessed)
        notes.append(
            f"there is no header, so the reader took {taken}; set {', '.join(guessed)} to say "
            "which column is which, or rows if this is a matrix"
        )

    weights = table.numbers(chosen["weight"]) if "weight" in chosen else 1.0
    links = pd.DataFrame({"pre": pre, "post": post, "weight": weights})
    if "transmitter" in chosen:
        links["transmitter"] = pd.Categorical(table.text(chosen["transmitter"]))
    others = [n for n in names if n not in (*table.numeric, *ends)]
    if kinds := find_kinds(table, others, notes):
        chosen["kind"], links["kind"] = kinds
    return Edges(ids, links, "none", table.where, chosen)


def _has_leading_zeros(source: Source) -> bool:
    return any(re.fullmatch(r" *0\d+ *", cell) for row in source.head for cell in row.cells)


def _neuron_columns(source: Source, choices: dict[str, Choice]) -> dict[str, str]:
    names, sample = source.names, source.head[source.layout.start :]
    pre, post = (find_column(purpose, choices[purpose], names) for purpose in ("pre", "post"))
    if not source.layout.names and pre is post is None and sample:
        pre, post, *_ = [c for c, cell in enumerate(sample[0].cells) if cell.strip()] + [None] * 2
    if pre is None or post is None or pre == post:
        raise ValueError(
            f"the direction is ambiguous, as the columns are {listed(names)}; set pre and post to "
            "those of the presynaptic and the postsynaptic neuron, or set rows for a matrix"
        )
    return {"pre": names[pre], "post": names[post]}


def _connections(
    table: Columns, ends: list[str], notes: list[str]
) -> tuple[Columns, list[str], np.ndarray, np.ndarray]:
    """Number the ids, but for rows that repeat the header or end on a placeholder for muscles."""
    found: list[str] = []
    ids, (pre, post) = number_ids([table.arrays[name] for name in ends], table.where, found)
    words = np.array([*map(plain, ids)], dtype=object)
    is_pre, is_post = ((words == plain(name)) & bool(usual_columns("pre", ends)) for name in ends)
    if (swapped := is_post[pre] & is_pre[post]).any():
        place = table.where(int(swapped.argmax()))
        raise ValueError(f"{place} is a header with the columns in another order; make them alike")
    if (strays := (is_pre[pre] & is_post[post]) | (words == "nmj")[post]).any():
        return _connections(table.rows(~strays), ends, notes)
    notes += found
    return table, ids, pre, post


def _weight_column(table: Columns, choice: Choice, taken: list[str]) -> dict[str, str]:
    names = [*table.arrays]
    if choice is False:
        return {}
    if (c := find_column("weight", choice, names)) is not None:
        if names[c] in taken:
            raise ValueError(f"{names[c]!r} cannot hold both the weights and the neurons")
        return {"weight": names[c]}
    titled = [name for name, title in zip(names, table.header or names, strict=True) if title]
    free = [name for name in titled if name in table.numeric and name not in taken]
    rivals = [name for name in free if np.isfinite(table.parsed(name)[0]).any()]
    if len(rivals) > (0 if table.header else 1):
        raise ValueError(
            f"{listed(rivals)} could be the weight; set weight to a column, or to False to count "
            "the rows"
        )
    return {"weight": rivals[0]} if rivals else {}
