"""CSV that a spreadsheet opens unchanged."""

import csv
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

from torch_hebb._files import StrPath, atomic_path
from torch_hebb.data.tables.source.cells import is_number
from torch_hebb.data.tables.times import is_date

_FORMULA = re.compile(r"\s*[-=+@＝＋－＠']|[\t\r\n]")
_ERROR = re.compile(r"\s*#(N/A|[A-Z/0_]+[!?]|GETTING_DATA)\s*", re.IGNORECASE)
_WHOLE = re.compile(r"0|[1-9]\d{0,10}")  # shown as typed, whether as text or as a number


def write_table(
    path: StrPath, rows: Iterable[Iterable[str | float]], header: Sequence[str] | None = None
) -> None:
    """Write rows of numbers and text as CSV, atomically.

    Text that a spreadsheet would run as a formula, or turn into a date, an error or another
    number, gets a leading apostrophe, which :func:`read_table` takes off the header again.
    """
    table = [
        [_as_text(cell) if isinstance(cell, str) else cell for cell in row]
        for row in ([header, *rows] if header else rows)
    ]
    for row in table:  # a reader would take these for a comment, or for the separator
        if row and isinstance(row[0], str) and row[0].startswith(("#", "```", "sep=")):
            row[0] = f"'{row[0]}"
    # Without a byte-order mark Excel garbles accents; with one, simple scripts misread ASCII.
    plain = all(cell.isascii() for row in table for cell in row if isinstance(cell, str))
    encoding = "utf-8" if plain else "utf-8-sig"
    with (
        atomic_path(path) as scratch,
        scratch.open("w", encoding=encoding, errors="backslashreplace", newline="") as file,
    ):
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(table)


@lru_cache(maxsize=4096)  # an edge list repeats its names
def _as_text(cell: str) -> str:
    converted = is_number(cell) or (re.search(r"\d", cell) and is_date(cell))
    altered = converted and not _WHOLE.fullmatch(cell)
    return f"'{cell}" if altered or _FORMULA.match(cell) or _ERROR.fullmatch(cell) else cell
