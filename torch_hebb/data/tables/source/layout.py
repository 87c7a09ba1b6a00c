"""Where the data begin, what the columns are called, and which of them hold numbers."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from torch_hebb.data.tables.source.cells import (
    Row,
    as_cell,
    clean,
    folded,
    holds_numbers,
    is_missing,
    is_number,
    is_word,
)
from torch_hebb.data.tables.times import is_date, is_time_name

Expected = Callable[[str], object] | None
"""Tells whether a cell is a name that the header is likely to have."""

_SAMPLE = 2000  # cells, besides ten rows
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|```")  # "#DIV/0!" is a cell, not a comment
_TAG = re.compile(r"#\w")
_UNIT = re.compile(r"[\[(].*[\])]|.*[/%°²³].*|-|[kcmµn]?[gmslAVW]|h|K|Hz|h?Pa|kWh|units?|years?")
_FORMAT = re.compile(  # a column's width, type or underline, as in 15s, F8.2, %5d, <dbl> or -----
    r"\d+[a-z]|[A-Z]\d+\.\d+|%[-\d.]*[a-z]|<\w+>|[-=_:+ ]+|(?i:int|float|double|char|str|string)\d*"
)


@dataclass(frozen=True)
class Layout:
    """What the first rows of a table show.

    Attributes:
        width: The number of cells in a row.
        sample: The cells of some rows of data.
        numeric: The columns that hold mostly numbers.
        words: The columns that hold mostly something else.
        dated: Those of them that hold dates.
        start: The position of the first row of data among the first rows.
        header: The row of names, if there is one.
        names: The name of each column, which may be empty.
        doubt: Says so if the header is a guess.
    """

    width: int
    sample: list[list[str]]
    numeric: list[int] = field(default_factory=list)
    words: list[int] = field(default_factory=list)
    dated: list[int] = field(default_factory=list)
    start: int = 0
    header: Row | None = None
    names: list[str] | None = None
    doubt: str = ""

    def is_comment(self, row: Row) -> bool:
        """Tell a comment from a full row whose label, such as #12, begins with the same sign."""
        first = row.cells[0]
        if not _COMMENT.match(first):
            return False
        was_value = _is_fraction(first[1:]) or (bool(self.dated) and is_date(first[1:]))
        return was_value or not (_TAG.match(first) and self.is_full(row))

    def is_full(self, row: Row) -> bool:
        """Return whether a row has every cell, and few words where numbers belong."""
        cells = [row.cells[c] for c in self.numeric if 0 < c < len(row.cells)]
        return len(row.cells) >= self.width > 1 and holds_numbers(cells)


def telling(lines: Sequence[str]) -> list[int]:
    """Return which of the first lines are likely to be data, by their signs, digits and place."""
    start = next((n for n, line in enumerate(lines) if not _COMMENT.match(line)), 0)
    plain = [n for n in range(start, len(lines)) if not _is_plain_comment(lines[n])]
    with_digits = [n for n in plain if re.search(r"\d", lines[n])]
    likely = with_digits if len(with_digits) >= min(3, len(plain) / 3) else plain
    return likely[-max(len(likely) // 2, 20) :]


def usual_width(rows: Sequence[Row]) -> int:
    """Return the most common number of cells. Later rows win a tie, as titles come first."""
    likely = [rows[n].cells for n in telling([" ".join(row.cells[:50]) for row in rows])]
    if not likely:
        raise ValueError("expected a table, but found none")
    widths: Counter[int] = Counter()
    for cells in reversed(likely):
        widths[len(cells)] += 1 if len(cells) == 1 else 2  # a lone cell may well be a remark
    return widths.most_common(1)[0][0]


def among(names: Iterable[str]) -> Expected:
    """Return the test for a header that has some of these names, in any case."""
    wanted = {folded(name) for name in names if not is_number(name)}
    return (lambda cell: folded(cell) in wanted) if wanted else None


def layout_of_frame(frame: pd.DataFrame) -> Layout:
    """Return the layout of a data frame. Columns that are merely numbered have no names."""
    first = frame.head(10 + _SAMPLE // frame.shape[1]).astype(object).to_numpy()
    layout = _of_sample([[*map(as_cell, row)] for row in first])
    if frame.columns.equals(pd.RangeIndex(layout.width)):
        return layout
    levels = (name if isinstance(name, tuple) else [name] for name in frame.columns)
    return replace(layout, names=[clean(" ".join(map(as_cell, each))) for each in levels])


def find_layout(head: list[Row], header: bool | None, expected: Expected = None) -> Layout:
    """Tell titles, the header and the data apart, among the first rows that hold anything."""
    layout, doubt = _of_sample(_sample(head)), ""
    start = next((n for n, row in enumerate(head) if _is_data(row, layout)), len(head))
    above = [n for n in range(start) if _could_name(head[n], layout)]
    plain = [n for n in above if not _COMMENT.match(head[n].cells[0])]
    if header is False:
        return replace(layout, start=plain[0] if plain else start)
    position = _position_of(expected, head[: start + 1]) if expected else None
    if position is None and not plain and start < len(head):
        rest = [row for row in head[start + 1 :] if len(row.cells) >= layout.width]
        if (header and not above) or _names_columns(head[start], rest, layout):
            position = start
            doubt = "" if header or layout.numeric else "may be data; set header to say which"
    if position is None and above:
        rivals = plain or above
        fitness = sorted((rivals[1:] and _fitness(head[n], layout), n) for n in rivals)
        position = fitness[-1][1]
        if len(plain) > 1 and fitness[-2][0] == fitness[-1][0]:
            doubt = "a line above may be; delete the other"
    if position is None:
        title = head[start - 1].cells if start and not layout.is_comment(head[start - 1]) else []
        if sum(map(bool, title)) <= max(layout.width / 2, 1) or any(map(is_number, title)):
            return replace(layout, start=start)
        position = start - 1  # a header of another width, which is refused
    start, row = position + 1, head[position]
    while start < len(head) and _describes_columns(head[start], layout):
        start += 1
    if header is None:
        advice = "give the widths of the columns; delete it, or set header to read it as data"
        _refuse_whole(head[start:], r"[3-9]|[12]\d", advice)
    doubt = doubt and f"line {row.line} seems to be the header, but {doubt}"
    return replace(layout, start=start, header=row, names=_names(row, layout), doubt=doubt)


def _sample(head: list[Row]) -> list[list[str]]:
    """Return the last of the first rows, which are furthest from any title."""
    width = usual_width(head)
    last = [row.cells for row in head if len(row.cells) == width][-(10 + _SAMPLE // width) :]
    last = [cells for cells in last if not _is_plain_comment(cells[0])] or last
    with_numbers = [cells for cells in last if any(map(is_number, cells))]
    return (last[1:] if len(with_numbers) < min(3, len(last) / 3) else with_numbers) or last


def _of_sample(sample: list[list[str]]) -> Layout:
    layout = Layout(len(sample[0]), sample)
    for c, cells in enumerate(zip(*sample, strict=True)):
        if not holds_numbers(cells):
            layout.words.append(c)
            layout.dated.extend([c] if is_date(cells[len(cells) // 2]) else [])
        elif any(map(is_number, cells)):
            layout.numeric.append(c)
    return layout


def _is_data(row: Row, layout: Layout) -> bool:
    """Judge leniently, so that a slip in the first row is reported and not taken for a title."""
    cells, numeric = row.cells, layout.numeric
    if layout.is_comment(row):
        return False
    if not numeric:
        filled = max(sum(map(bool, each)) for each in layout.sample)
        return len(cells) >= layout.width and 2 * sum(map(bool, cells)) > filled
    if len(cells) <= numeric[-1]:
        values = [cell for c, cell in enumerate(cells) if not (c in layout.dated and is_date(cell))]
        return len(cells) > 1 and all(map(is_number, values))
    if layout.dated and len(cells) > layout.dated[0]:
        when = cells[layout.dated[0]]
        unnamed = is_missing(when) or sum(map(str.isdigit, when)) > 3  # a date gone wrong
        is_slip = unnamed and any(_is_fraction(cells[c]) for c in numeric)
        return is_slip or (is_date(when) and not is_number(when))
    numbers = sum(is_number(cells[c]) for c in numeric)
    words = sum(is_word(cells[c]) for c in numeric)
    if numeric[0] == 0 and is_word(cells[0]) and numbers + words < len(numeric) / 2 + 1:
        return False  # "Exported,2024,,," is a title
    if not (numbers or words):
        has_gaps = any(cells[c].strip("-= ") for c in numeric)  # and no underline
        return has_gaps or _has_known_label(cells, layout)
    return numbers >= words


def _has_known_label(cells: list[str], layout: Layout) -> bool:
    """Return whether a word comes again below in its column, as the name of a column does not."""
    words = [c for c in layout.words if c < len(cells) and is_word(cells[c])]
    return any(row[c] == cells[c] for row in layout.sample if row != cells for c in words)


def _could_name(row: Row, layout: Layout) -> bool:
    names, width = _own_names(row, layout.width), layout.width
    if len(names) == width - 1 > 1 and (layout.numeric or not layout.sample[0][-1]):
        names = ["", *names]
    used = layout.numeric or range(width)
    return len(names) == width and 2 * sum(bool(names[c]) for c in used) > len(used)


def _position_of(expected: Callable[[str], object], rows: list[Row]) -> int | None:
    """Return the position of the row that has the most of the expected names, if any has one."""
    scores = [
        (len({*filter(expected, _own_names(row, 0))}), sum(map(bool, row.cells)), n)
        for n, row in enumerate(rows)
        if len(row.cells) >= len(rows[-1].cells) - 1
    ]
    hits, _, position = max(scores)
    return position if hits else None


def _fitness(row: Row, layout: Layout) -> tuple[bool, int, bool]:
    """Units and group names repeat or leave gaps; the names of columns do not."""
    names = {cell.strip() for cell in row.cells} - {""}
    distinct = sum(not _UNIT.fullmatch(name) for name in names)
    is_other = _gives_formats(row) or _has_known_label(row.cells, layout)
    return not is_other, distinct, not all(map(is_number, row.cells))


def _gives_formats(row: Row) -> bool:
    cells = [cell.strip() for cell in row.cells if cell.strip()]
    return 2 * sum(bool(_FORMAT.fullmatch(cell)) for cell in cells) > len(cells)


def _describes_columns(row: Row, layout: Layout) -> bool:
    """Return whether a row under the header is a comment, or gives units, types or the like."""
    if _is_plain_comment(row.cells[0]):
        return True
    if not layout.numeric:
        return all(len(cell) > 2 and _FORMAT.fullmatch(cell) for cell in row.cells)
    if _has_known_label(row.cells, layout) or _is_data(row, layout):
        return False
    words = [row.cells[c] for c in layout.numeric if c < len(row.cells) and is_word(row.cells[c])]
    are_widths = all(cell.strip().isdecimal() for cell in row.cells)  # and none of them is a date
    return are_widths or len(words) > 1 or any(map(_UNIT.fullmatch, words)) or _gives_formats(row)


def _names_columns(first: Row, rest: list[Row], layout: Layout) -> bool:
    """Return whether a first row that could be data is the header."""
    cells = [cell.strip() for cell in first.cells]
    if not layout.numeric:  # a value comes again in other rows, and the name of a column does not
        others = {cell.strip() for row in rest if row.cells != first.cells for cell in row.cells}
        return others.isdisjoint(filter(None, cells))
    names = [cells[c] for c in layout.numeric if c < len(cells)]
    if not rest or len(set(names)) < len(names):
        return False
    if len(names) > 2 and names == [str(n) for n in range(len(names))]:  # as pandas writes
        return True
    whole = not any(map(_is_fraction, names))
    if is_number(cells[0]):
        is_header = whole and any(map(is_word, names))
    elif cells[0]:
        slip = re.search(r"(?<!\w)\d", cells[0])  # such as "about 12" in a column of numbers
        misplaced = layout.numeric[0] == 0 and is_word(cells[0]) and not slip
        is_header = misplaced or (is_time_name(cells[0]) and not _has_known_label(cells, layout))
    else:
        is_pattern = {*names} <= {"", "0", "1", "-1"} and cells != ["", "0", "1"]
        is_header = whole and not is_pattern and all(row.cells[0].strip() for row in rest)
    if is_header or len(rest) < 5 or len(names) < 2 or not all(map(str.isdecimal, names)):
        return is_header
    if _rises(first, layout) and not any(_rises(row, layout) for row in rest):
        return True  # years, wavelengths or the numbers of channels
    _refuse_whole([first, *rest], r"\d+|\D*", "be the header; set header to say whether it is")
    return False


def _rises(row: Row, layout: Layout) -> bool:
    cells = [row.cells[c].strip() for c in layout.numeric if c < len(row.cells)]
    whole = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 20]
    return len(whole) == len(layout.numeric) > 3 and whole == sorted(set(whole))


def _refuse_whole(rows: list[Row], pattern: str, doubt: str) -> None:
    """Refuse a first row of whole numbers above rows that all have fractions."""
    first = rows[0].cells if len(rows) > 5 else []
    is_whole = len(first) > 1 and all(re.fullmatch(pattern, cell.strip()) for cell in first)
    if is_whole and all(any(map(_is_fraction, row.cells)) for row in rows[1:]):
        raise ValueError(f"line {rows[0].line} alone has only whole numbers, so it may {doubt}")


def _own_names(row: Row, width: int) -> list[str]:
    """Return the names in a row, without the sign of a comment or empty cells past ``width``."""
    names = [clean(cell) for cell in row.cells]
    if names[0] == "#" and len(names) == width + 1:  # as numpy.savetxt writes
        del names[0]
    elif _COMMENT.match(row.cells[0]) and names[0] != "#":
        names[0] = names[0].lstrip("# ")
    while len(names) > width and not names[-1]:
        names.pop()
    return names


def _names(row: Row, layout: Layout) -> list[str]:
    """Return one name for each column. R gives none to the first, which names the rows."""
    names, width = _own_names(row, layout.width), layout.width
    first = [cells[0].strip() for cells in layout.sample]
    if len(names) == width:
        return names
    if len(names) == width - 1:
        if not any(cells[-1].strip() for cells in layout.sample):  # a separator ends each row
            return [*names, ""]
        in_order = all(map(str.isdecimal, first)) and first == sorted({*first}, key=float)
        labels_rows = in_order or (0 not in layout.numeric and len({*first}) == len(first))
        if labels_rows and not (1 in layout.numeric and is_time_name(names[0])):
            return ["", *names]
    advice = "give each column one name, or set header if the line is a title"
    raise ValueError(f"line {row.line} has {len(names)} names for {width} columns; {advice}")


def _is_fraction(cell: str) -> bool:
    return is_number(cell) and not cell.strip().lstrip("+-").isdigit()


def _is_plain_comment(text: str) -> bool:
    return bool(_COMMENT.match(text)) and not _TAG.match(text)
