"""The rows under the header, converted to columns."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from torch_hebb.data.tables.layout import Layout
from torch_hebb.data.tables.limits import check_size
from torch_hebb.data.tables.numbers import find_decimal, parse_number
from torch_hebb.data.tables.text import HEAD_ROWS, Row
from torch_hebb.data.tables.times import is_date

_BLOCK_CELLS = 200_000  # text is converted a block at a time, as strings outweigh numbers tenfold
_FOOTER = re.compile(r"(grand )?total|sum|summe|mean|average|source\b.*|notes?\b.*", re.IGNORECASE)


def read_body(
    rows: Iterator[Row], layout: Layout, separator: str, decimal: str | None, notes: list[str]
) -> tuple[dict[int, np.ndarray], dict[int, list[str]], np.ndarray]:
    """Return the columns of numbers and those of text, by position, and the line of each row."""
    texts: dict[int, list[str]] = {c: [] for c in set(range(layout.width)) - set(layout.numeric)}
    rows = _data_rows(rows, layout, notes)
    blocks: list[np.ndarray] = []
    lines: list[int] = []
    while block := list(islice(rows, max(HEAD_ROWS, _BLOCK_CELLS // layout.width))):
        lines += [row.line for row in block]
        check_size(len(lines) * layout.width)
        cells = ((row.line, row.cells[c]) for row in block for c in layout.numeric)
        decimal = decimal or find_decimal(cells, separator)
        blocks.append(_convert(block, layout, decimal or "."))
        for c, column in texts.items():
            column += [row.cells[c] for row in block]
    if not blocks:
        raise ValueError("expected rows of numbers under the header, but found none")
    numbers = dict(zip(layout.numeric, np.concatenate(blocks).T, strict=True))
    return numbers, texts, np.array(lines)


def _data_rows(rows: Iterator[Row], layout: Layout, notes: list[str]) -> Iterator[Row]:
    """Yield the rows of data, without comments and without the totals and notes at the end."""
    footer = None
    for row in rows:
        cells = row.cells
        if row.is_comment:
            continue
        first = cells[0].strip()
        if first[:1].isalpha() and (_FOOTER.fullmatch(first.rstrip(":")) or _is_remark(cells)):
            footer = footer or row
            continue
        if footer:
            raise ValueError(f"line {footer.line}: {footer.cells[0]!r} interrupts the data")
        if len(cells) < layout.width or any(map(str.strip, cells[layout.width :])):
            raise ValueError(
                f"line {row.line} has {len(cells)} cells, but the other rows have {layout.width}; "
                "keep an empty cell for a missing value, and quote any that holds the separator"
            )
        yield row
    if footer:
        notes.append(f"line {footer.line} ({footer.cells[0]!r}) and any below were left out")


def _is_remark(cells: list[str]) -> bool:
    lone = not any(map(str.strip, cells[1:]))
    return lone and parse_number(cells[0], ".") is None and not is_date(cells[0])


def _convert(block: list[Row], layout: Layout, decimal: str) -> np.ndarray:
    columns = layout.numeric
    cells = [row.cells[c] for row in block for c in columns]

    def number(position: int) -> float:
        value = parse_number(cells[position], decimal)
        if value is None or np.isinf(value):
            row, c = block[position // len(columns)], columns[position % len(columns)]
            name = repr(layout.names[c]) if layout.names else c + 1
            cell = cells[position]
            mark = f" with {decimal!r} as its decimal mark" if {".", ","} & set(cell) else ""
            raise ValueError(
                f"line {row.line}, column {name}: expected a finite number{mark}, "
                f"got {cell[:40]!r}; correct the cell or empty it"
            )
        return value

    # With the marks swapped, float() reads a decimal comma and refuses a point.
    swap = str.maketrans(",._", ".,?") if decimal == "," else str.maketrans("_", "?")
    plain = cells if decimal == "." and "_" not in "".join(cells) else None
    values = np.empty(len(cells))
    for position, cell in enumerate(plain or (cell.translate(swap) for cell in cells)):
        try:
            values[position] = float(cell)
        except ValueError:
            values[position] = number(position)
    for position in np.flatnonzero(np.isinf(values)).tolist():
        number(position)
    return values.reshape(len(block), len(columns))
