"""From cells to numbers, in the spellings of spreadsheets and locales."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

_MISSING = {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "missing", "nd", "n.d."}
_PLACEHOLDER = re.compile(r"[-–—.?*]+|#[a-z/0]+[!?]?")  # dashes, and errors such as #DIV/0!
_TRUTH = {"true": 1.0, "false": 0.0}
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group} '’]\d{{3}})+(\{decimal}\d*)?")
    for decimal, group in (".,", ",.")
}
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@lru_cache(maxsize=1024)  # wide tables of patterns hold few different cells
def is_missing(cell: str) -> bool:
    text = cell.strip().lower()
    return text in _MISSING or _PLACEHOLDER.fullmatch(text) is not None


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the value of a cell: NaN if it is missing, and None if it is not a number.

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
        return None
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return None


@lru_cache(maxsize=1024)
def is_number(cell: str) -> bool:
    """Return whether a cell holds a number under either decimal mark."""
    return not is_missing(cell) and any(parse_number(cell, mark) is not None for mark in ".,")


def find_decimal(cells: Iterable[tuple[int, str]], separator: str) -> str | None:
    """Return the decimal mark of cells, given with their lines, or None if they are whole numbers.

    "1,234" reads two ways. It is settled by any other cell that reads one way only, or else by
    the separator; failing both, whole numbers beside it would change scale, so it is refused.
    """
    doubtful, any_whole = None, False
    for line, cell in cells:
        text = cell.strip()
        if _EITHER_WAY.fullmatch(text):
            doubtful = doubtful or (line, text)
        elif "." in text or "," in text:
            marks = [mark for mark in ".," if parse_number(text, mark) is not None]
            if len(marks) == 1:
                return marks[0]
        else:
            any_whole = any_whole or text.lstrip("+-").isdigit()
    if doubtful is None:
        return None
    line, text = doubtful
    mark = text[-4]
    if any_whole and (mark == ",") != (separator == ";"):
        raise ValueError(
            f"line {line}: {text!r} may hold a decimal mark or a thousands separator; "
            "set decimal to '.' or ','"
        )
    return mark
