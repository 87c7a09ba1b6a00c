"""The rows of a sheet in an Excel workbook, as the cells of a text table."""

import io
import warnings
import zipfile
from contextlib import closing
from datetime import date, time, timedelta
from typing import Any

from torch_hebb.data.tables import limits
from torch_hebb.data.tables.numbers import is_number
from torch_hebb.data.tables.text import Row, listed


def read_sheet(
    data: bytes, room: int, key: str | None, decimal: str, notes: list[str]
) -> list[Row]:
    """Return the rows of the sheet named ``key``, or else of the sheet with the most numbers."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_unpacked(sum(m.file_size for m in archive.infolist()), room, "bytes")
    sheets: dict[str, list[Row]] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        with closing(book):
            titles = [sheet.title for sheet in book.worksheets]
            for sheet in book.worksheets:
                if key in (None, sheet.title):
                    sheets[sheet.title], cells = _rows(sheet, decimal, room)
                    room -= cells
    if not sheets:
        raise limits.RefusedError(f"there is no sheet named {key!r}, only {listed(titles)}")
    numbers = {
        title: sum(is_number(cell) for row in rows[:1000] for cell in row.cells[:100])
        for title, rows in sheets.items()
    }
    chosen = max(numbers, key=numbers.__getitem__)
    if others := [title for title in sheets if numbers[title] and title != chosen]:
        notes.append(f"the sheet {chosen!r} was read and not {listed(others)}; set key to choose")
    return sheets[chosen]


def _rows(sheet: Any, decimal: str, room: int) -> tuple[list[Row], int]:
    """Return the rows that hold anything, at one width, and the count of cells that they span."""
    sheet.reset_dimensions()  # the stated size may be wrong, or huge
    rows, width, cells = [], 0, 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        texts = [_as_text(value, decimal) for value in values]
        while texts and not texts[-1]:
            texts.pop()
        if any(map(str.strip, texts)):
            rows.append(Row(line, texts))
        # Every row takes time to pass over, and every letter of a shared string to look at.
        width, cells = max(width, len(texts)), cells + 4 + len(values) + sum(map(len, texts)) // 16
        limits.check_unpacked(max(cells, width * len(rows)), room, "cells")
    return [Row(line, [*texts, *[""] * (width - len(texts))]) for line, texts in rows], cells


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float | timedelta):
        number = value.total_seconds() if isinstance(value, timedelta) else value
        return repr(number).removesuffix(".0").replace(".", decimal)
    return "" if value is None else str(value)
