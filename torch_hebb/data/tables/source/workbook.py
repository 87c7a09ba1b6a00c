"""A sheet of an Excel workbook as a text table."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from torch_hebb.data.messages import listed, note
from torch_hebb.data.tables.limits import RefusedError, check_unpacked
from torch_hebb.data.tables.source.cells import as_cell, find_decimal, is_number

Values = dict[int, list[object]]
"""The rows that hold anything, by their numbers."""

# What openpyxl drops when it streams a sheet.
_MERGED = re.compile(r'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(
    r'<(?:\w+:)?c r="(\w+)"([^<>]*)>\s*<(?:\w+:)?f\b[^<>]*>(?:[^<]*</[\w:]+(?<=f)>)?\s*'
    r"(?:<(?:\w+:)?v>([^<]*))?"
)
_HIDDEN = re.compile(r' hidden="[1t]')


def as_sheet(rows: Values, decimal: str | None) -> tuple[str, str]:
    """Return values as lines with tabs, and their decimal mark: that of the cells of text."""
    kinds = {type(cell) for row in rows.values() for cell in row}
    usual = "" if int in kinds and float not in kinds else "."  # then 1.500 reads two ways
    texts = ((line, cell) for line, row in rows.items() for cell in row if isinstance(cell, str))
    mark = decimal or find_decimal(texts, usual, None) or "."
    firsts = (next((c for c, x in enumerate(row) if x is not None), 0) for row in rows.values())
    margin = min(firsts) if str in kinds else 0  # a table with names need not begin in column A
    width = max(map(len, rows.values()), default=0)
    writer = csv.writer(file := io.StringIO(), delimiter="\t", lineterminator="\n")
    for line in range(1, max(rows, default=0) + 1):
        row = [" ".join(as_cell(value, mark).splitlines()) for value in rows.get(line, [])]
        writer.writerow([*row, *[""] * (width - len(row))][margin:])
    return file.getvalue(), mark


def read_sheet(data: bytes, room: int, key: str | None) -> Values:
    """Return the sheet named ``key``, or the visible one with the most numbers."""
    from openpyxl.reader.excel import ExcelReader

    sheets, numbers = {}, {}
    with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which are not read
        reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        reader.read()
        parts = {sheet.name: part.target for sheet, part in reader.parser.find_sheets()}
        for sheet in reader.wb.worksheets:
            if key == sheet.title or (key is None and sheet.sheet_state == "visible"):
                sheet.reset_dimensions()  # the stated size may be wrong, or huge
                rows, room = _filled(sheet.iter_rows(values_only=True), room)
                xml = reader.archive.read(parts[sheet.title]).decode(errors="replace")
                cells = (as_cell(cell) for row in [*rows.values()][:1000] for cell in row[:100])
                sheets[sheet.title] = rows, xml
                numbers[sheet.title] = sum(map(is_number, cells)) + xml.count("</f>")
    unread = [title for title in parts if title not in sheets]
    if not sheets or (unread and key is None and all(len(rows) < 2 for rows, _ in sheets.values())):
        problem = "no visible sheet has a table" if key is None else f"no sheet is named {key!r}"
        raise RefusedError(f"{problem}; set key to one of {listed(unread)}")
    chosen = max(sheets, key=lambda title: (numbers[title], len(sheets[title][0])))
    rivals = [t for t in sheets if numbers[t] or (sheets[t][0] and not numbers[chosen])]
    if others := [title for title in rivals if title != chosen]:
        note(f"the sheet {chosen!r} was read and not {listed(others)}; set key to choose")
    rows, xml = sheets[chosen]
    _check_formulas(xml)
    if _HIDDEN.search(xml):
        note("the sheet has hidden rows or columns, which were read like the others")
    _fill_down(rows, _MERGED.findall(xml), room)
    return rows


def _filled(rows: Iterable[Sequence[Any]], room: int) -> tuple[Values, int]:
    """Return the rows that hold anything, and the room that they leave for other sheets."""
    filled, width, cells = {}, 0, 0
    for line, values in enumerate(rows, 1):
        used = [c for c, value in enumerate(values) if value is not None]
        if used:
            filled[line], width = [*values[: used[-1] + 1]], max(width, used[-1] + 1)
        # Every row takes time to pass over, and every letter of a shared string to look at.
        cells += 4 + len(values) + sum(len(each) for each in values if isinstance(each, str)) // 4
        check_unpacked(max(cells, width * line * bool(used)), room, "cells")
    return filled, room - cells


def _check_formulas(xml: str) -> None:
    formulas = _FORMULA.findall(xml)
    advice = "open the workbook in a spreadsheet, let it calculate, and save it"
    # Only a formula of text may give nothing.
    if empty := [cell for cell, kind, value in formulas if not value and '"str"' not in kind]:
        raise RefusedError(f"the formula in {empty[0]} has no stored value; {advice}")
    if {value for _, _, value in formulas} == {"0"}:  # what XlsxWriter stores for any formula
        raise RefusedError(f"every formula holds 0; {advice}, as CSV if 0 is right")


def _fill_down(rows: Values, merged: list[str], room: int) -> None:
    """Give each row of a merged cell its value. Across columns it is a title, and stays single."""
    from openpyxl.utils import range_boundaries

    filled = 0
    for column, top, _, bottom in map(range_boundaries, merged):
        check_unpacked(filled := filled + abs(bottom - top), room, "cells")
        if value := rows.get(top, [])[column - 1 : column]:
            for row in filter(None, map(rows.get, range(top + 1, bottom + 1))):
                row += [None] * (column - len(row))
                row[column - 1 : column] = value
