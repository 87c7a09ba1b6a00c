"""What a single cell holds, in the spellings of spreadsheets and locales."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date, time, timedelta
from functools import lru_cache
from itertools import filterfalse
from typing import NamedTuple

import pandas as pd

_MISSING = {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "missing", "nd", "n.d."}
_PLACEHOLDER = re.compile(r"[-–—.?*]+|#[a-z/0]+[!?]|#n/a")  # dashes, and errors such as #DIV/0!
_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = re.compile(r"-?\d++(?:[.,]\d*+)?+(?:[eE][-+]?\d+)?+|-?[iI]nf")
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group} '’]\d{{3}})+(\{decimal}\d*)?")
    for decimal, group in (".,", ",.")
}
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Row(NamedTuple):
    """The cells of one record, and its line in the file, counted from 1."""

    line: int
    cells: list[str]


def as_cell(value: object, decimal: str = ".") -> str:
    """Return a value of a binary file as the cell of a text table."""
    if isinstance(value, str):
        return value
    if value is None or value is pd.NA or value != value:
        return ""
    value = value.start_time if isinstance(value, pd.Period) else value
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta | float):
        number = value.total_seconds() if isinstance(value, timedelta) else value
        return str(number).removesuffix(".0").replace(".", decimal)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@lru_cache(maxsize=1024)  # wide tables of patterns hold few different cells
def is_missing(cell: str) -> bool:
    text = cell.strip().lower()
    return text in _MISSING or _PLACEHOLDER.fullmatch(text) is not None


@lru_cache(maxsize=1024)
def is_number(cell: str) -> bool:
    """Return whether a cell holds a number under either decimal mark."""
    if _PLAIN.fullmatch(cell):
        return True
    return not is_missing(cell) and bool(_marks(cell))


def is_word(cell: str) -> bool:
    """Return whether a cell holds something other than a number."""
    return not (is_number(cell) or is_missing(cell))


def holds_numbers(cells: Sequence[str]) -> bool:
    """Return whether most cells that hold anything are numbers."""
    others = list(filterfalse(_PLAIN.fullmatch, cells))
    return not others or 2 * sum(map(is_word, others)) <= len(cells) - sum(map(is_missing, others))


def parse_number(cell: str, decimal: str) -> float:
    """Return the value of a cell: NaN if it is missing, and infinity if it is not a number.

    >>> parse_number("1.234,5", ","), parse_number("−2e3", "."), parse_number("n/a", ".")
    (1234.5, -2000.0, nan)
    """
    if is_missing(cell):
        return math.nan
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip(" \t\"'$€£¥%")
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-\d{decimal}]", "", text)
    if "_" in text or (decimal == "," and "." in text):
        return math.inf
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return math.inf


def _marks(cell: str) -> list[str]:
    """Return the decimal marks under which a cell is a number."""
    return [mark for mark in ".," if not math.isinf(parse_number(cell, mark))]


def find_decimal(cells: Iterable[tuple[int, str]], usual: str, known: str | None) -> str | None:
    """Return the decimal mark of cells, given with their lines, or None if they show none.

    "1,234" reads two ways. The cells that read one way only settle it, unless they are fewer than
    those that they would rescale. Failing that, it must hold the ``usual`` mark of the separator,
    or the mark must be ``known`` from an earlier file.
    """
    votes: Counter[str] = Counter()
    doubts: Counter[str] = Counter()
    first: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            continue
        if _EITHER_WAY.fullmatch(text := cell.strip()):
            doubts[text[-4]] += 1
            first.setdefault(text[-4], (line, text))
        elif len(marks := _marks(text)) == 1:
            votes[marks[0]] += 1
            if votes[marks[0]] > max(doubts[usual], 100):
                break
    settled = max(votes, key=lambda mark: (votes[mark], mark == usual), default=None)
    if not doubts or settled == usual or (settled and votes[settled] >= doubts[usual]):
        return settled
    if not settled and usual in doubts and known in (None, usual):
        return usual
    if not settled and usual not in doubts and known:
        return known
    line, text = min(first.values())
    raise ValueError(
        f"line {line}: {text!r} may hold a decimal mark or a thousands separator; "
        "set decimal to '.' or ','"
    )


def clean(cell: str) -> str:
    """Return a name or a label without stray spaces, unprintable characters and single quotes."""
    if cell.isalnum() and cell.isascii():
        return cell
    text = " ".join(unicodedata.normalize("NFC", cell).split())
    text = text if text.isprintable() else "".join(filter(str.isprintable, text)).strip()
    if len(text) > 1 and text[0] == text[-1] == "'" and text[1] not in "'=@#":
        return text[1:-1]
    return text.removeprefix("'")  # how write_table, like a spreadsheet, keeps a name as text


def folded(name: str) -> str:
    """Return what names have in common that differ only in case, width, spacing or a final stop."""
    return re.sub(r"(?<=\w)[.,;:]$", "", unicodedata.normalize("NFKC", clean(name)).casefold())
