"""An adjacency matrix, with or without labels on its rows and columns."""

import re
from itertools import product

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from torch_hebb.data.connectomes.edges import Edges, Order
from torch_hebb.data.connectomes.ids import number_ids, respelt, spellings
from torch_hebb.data.connectomes.names import usual_columns
from torch_hebb.data.messages import note
from torch_hebb.data.tables.source import Source
from torch_hebb.data.tables.source.cells import clean, holds_numbers, is_number
from torch_hebb.data.tables.source.layout import Layout, usual_width
from torch_hebb.data.tables.values import Where

_MOST_TITLES, _MOST_GROUPS = 20, 4
_MARGIN = re.compile(r"all|(grand )?totals?|gesamt|mean|average", re.IGNORECASE)
_SUM = re.compile(r"((row|col(umn)?).?)?sum(s|me)?|", re.IGNORECASE)  # SuM is also a nucleus


def labelled_layout(source: Source, header: bool | None) -> Layout | None:
    """Return the layout of a matrix in which a row lists the neurons that a column lists too.

    Titles and the names of groups may lie outside these labels.
    """
    head, width, shared = source.head, usual_width(source.head) if source.head else 0, {}
    for top, left in product(range(min(_MOST_TITLES, len(head))), range(min(_MOST_GROUPS, width))):
        names = [""] * (len(head[top].cells) == width - 1) + head[top].cells  # R has no corner
        if len(names) >= width and (header or not is_number(names[left])):
            across = spellings(names[left + 1 :])
            down = spellings(row.cells[left] for row in head[top + 1 :] if len(row.cells) > left)
            count = len({*respelt(across, down)} & {*down})
            distinct = len({*across}) == len(across) and len({*down}) > 0.9 * len(down)
            if distinct and count > max(min(len(across), len(down)) / 2, 1):
                shared[top, left] = count, [*map(clean, names[:width])]
    for (top, left), (count, names) in shared.items():
        if count > 0.75 * max(shared.values())[0]:  # names come before the numbers of neurons
            names[:left], numeric = [""] * left, [*range(left + 1, width)]
            return Layout(width, [], numeric, start=top + 1, header=head[top], names=names)
    return None


def looks_like_one(source: Source) -> bool:
    """Return whether a table has only numbers after its first column, and is no edge list."""
    columns = [each for each in zip(*source.layout.sample, strict=True) if "".join(each).strip()]
    if len(columns) < 2 or not all(map(holds_numbers, columns[1:_MOST_TITLES])):
        return False
    # A short edge list may be square, but has no weights of 0.
    has_zero = any(re.fullmatch(r"\s*0([.,]0*(e\+0+)?)?\s*", cell) for cell in columns[-1])
    is_bare = not (source.head or source.layout.names)
    is_square = len(columns[0]) == len(columns) and (is_bare or (len(columns) > 2 and has_zero))
    return len(columns) > 3 or not holds_numbers(columns[0]) or is_square


def read_matrix(source: Source, rows: str | None) -> Edges:
    """Read the entries that are neither 0 nor empty. ``rows`` is "pre", "post" or unknown."""
    names, header = source.names, source.layout.names
    label = _label_column(source)
    table = source.read(text=[] if label is None else [names[label]])
    # A "?" stands for the labels of a side that has none.
    down = np.full(len(table), "?", dtype=object) if label is None else table.text(names[label])
    across = np.array(header or ["?"] * len(names), dtype=object)
    words = np.isinf(values := np.column_stack([*map(table.parsed, names)]))
    values[words] = np.nan
    is_entries = _are_data(across, values.T) & ((words.mean(0) <= 0.5) | np.isin(across, down))
    if label is not None:
        is_entries[:label] &= across[:label] != ""  # groups may have names or numbers
        is_entries[label] = False
    columns = np.flatnonzero(is_entries)
    while not header and len(columns) > len(down) and np.isnan(values[:, columns[-1]]).all():
        columns = columns[:-1]  # a separator ends each line
    lines = np.flatnonzero(_are_data(down, values[:, columns]))
    if not (len(columns) and len(lines)):
        raise ValueError("expected a matrix, but found no columns of numbers")
    lines = lines[~_margins(down[lines], across[columns], values[np.ix_(lines, columns)])]
    columns = columns[~_margins(across[columns], down[lines], values[np.ix_(lines, columns)].T)]
    values = (table := table.rows(lines)).numbers(*(names[c] for c in columns)).T

    if 0 < (gaps := np.isnan(values)).sum() < (values == 0).sum():
        side = np.subtract.outer(range(len(lines)), range(len(columns)))
        parts = side == 0, side < 0, side <= 0, side > 0, side >= 0  # the diagonal, or a triangle
        if all((gaps != part).any() for part in parts):
            first = table.where(gaps.any(1).argmax())
            raise ValueError(f"{first} has a gap among zeros; fill it in")
    corner = re.split(r"[\\/]", header[label])[:1] if header and label is not None else []
    rows = rows or next((side for side in ("pre", "post") if usual_columns(side, corner)), None)
    labels = None if label is None else down[lines], across[columns] if header else None
    return from_entries(coo_array(np.nan_to_num(values)), rows, labels, table.where)


def _label_column(source: Source) -> int | None:
    """Return the position of the column that labels the rows."""
    layout, names = source.layout, source.layout.names or []
    if layout.numeric and not layout.sample:  # as labelled_layout found it
        return layout.numeric[0] - 1
    columns = [*zip(*layout.sample, strict=True)]
    if layout.words:
        return max(layout.words, key=lambda c: len({*names} & {*columns[c]}))
    has_corner = names and not is_number(names[0]) and (not names[0] or {*names} & {*columns[0]})
    return 0 if has_corner else None


def _are_data(labels: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Return which lines have a label, or numbers that do not just count or name the others."""
    marked = np.array([bool(label.strip()) for label in labels])
    for n in np.flatnonzero(~marked):
        numbers = lines[n][abs(lines[n]) < 2**53]
        distinct = len({*numbers}) >= max(len(lines[n]) / 2, len(numbers))
        marked[n] = len(numbers) and not (distinct and (numbers % 1 == 0).all())
    return marked


def _margins(labels: np.ndarray, others: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Return which lines hold totals or means, given the labels of the other side too."""
    marked = np.array([bool(_MARGIN.fullmatch(label.strip())) for label in labels])
    is_extra = _SUM.fullmatch(labels[-1].strip()) or {*labels} ^ {*others} == {labels[-1]}
    marked[-1] |= _ends_in_sums(lines) and bool(is_extra or _ends_in_sums(lines.T))
    for label in labels[marked]:
        note(f"the margin {label!r} was left out")
    return marked


def _ends_in_sums(lines: np.ndarray) -> bool:
    sums = np.nansum(lines[:-1], axis=0)
    return len(lines) > 2 and bool(sums.any()) and np.allclose(np.nan_to_num(lines[-1]), sums)


def from_entries(
    matrix: coo_array, rows: str | None, labels: tuple[np.ndarray | None, ...], where: Where
) -> Edges:
    """Return the connections of a matrix, given any labels of its rows and of its columns."""
    is_square = matrix.shape[0] == matrix.shape[-1]
    sides = [side for side in labels if side is not None]
    if matrix.ndim != 2 or (len(sides) < 2 and not is_square):
        raise ValueError(
            f"a matrix must be square unless both its rows and its columns are labelled, but this "
            f"has the shape {matrix.shape}; set header if its first row holds labels, or pre and "
            "post for an edge list"
        )
    named = [side for side in sides if not _only_counts(side)]
    if is_square and named and {*sides[0]}.isdisjoint(sides[-1]):
        sides = named
    sides = sides or [np.arange(matrix.shape[0]).astype(str).astype(object)]
    down, across = spellings(sides[0]), spellings(sides[-1])
    if len(across) == len(sides[-1]):
        sides[-1] = np.array(respelt(across, down), dtype=object)
    ids, places = number_ids(sides, lambda n: f"label {n + 1} of the matrix")
    for side in places:
        if (counts := np.bincount(side)).max() > 1:
            raise ValueError(f"{ids[counts.argmax()]!r} labels several rows or several columns")
    doubt = None
    if is_square and len(down) < len(ids) < 1.5 * len(down):
        doubt = f"the matrix is square, but {ids[-1]!r} labels a column and no row"

    pre, post = places[0][matrix.row], places[-1][matrix.col]
    weights = matrix.data.astype(float, casting="same_kind")
    whole = coo_array((weights, (pre, post)), (len(ids),) * 2)
    if rows is None and (whole != whole.T).nnz:
        raise ValueError(
            "the direction of this adjacency matrix is ambiguous; set rows='pre' if each row holds "
            "the outputs of a presynaptic neuron, as in NetworkX, or rows='post' if it holds the "
            "inputs of a postsynaptic one. For an edge list, set pre and post"
        )
    pre, post = (post, pre) if rows == "post" else (pre, post)
    links = pd.DataFrame({"pre": pre, "post": post, "weight": weights}, matrix.row)
    order: Order = "positions" if labels[0] is labels[1] is None else "matrix"
    return Edges(ids, links, order, where, {"rows": rows} if rows else {}, doubt)


def _only_counts(labels: np.ndarray) -> bool:
    """Return whether labels are those that pandas or R gives to what has none."""
    numbers = [label.strip().lstrip("VX") for label in labels]
    return any(numbers == [str(n + first) for n in range(len(labels))] for first in (0, 1))
