"""A text file as rows of cells, and which of its lines are data."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from charset_normalizer import from_bytes

from torch_hebb.data.messages import note
from torch_hebb.data.tables import limits
from torch_hebb.data.tables.source.cells import Row, is_missing, is_number, is_word
from torch_hebb.data.tables.source.layout import Expected, Layout, telling
from torch_hebb.data.tables.source.parsing import Arrays, Dialect
from torch_hebb.data.tables.source.screen import Screen

_NARROW = ["utf_8", "cp1252", "latin_1"]  # in the order of preference
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_NEWLINE, _QUOTE = b'\n"'
_COMMA_NUMBER = re.compile(r"-?\d+,\d+")
_HEAD_ROWS, _HEAD_CELLS, _FOOTER_LINES, _BLOCK = 300, 75_000, 15, 2**20


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """Return the text of a file in UTF-8, which is what pandas parses."""
    if encoding:
        try:
            return data.decode(encoding).removeprefix("\ufeff").encode(errors="replace")
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}; try one such as 'cp1251'") from None
    if data.isascii() and b"\0" not in data:  # which spares a large file two copies
        return data
    # A table is too unlike prose for its readings to be ranked, or rejected, by how they look.
    codes = _WIDE if b"\0" in data[:1000] else _NARROW
    matches = from_bytes(data, cp_isolation=codes, threshold=np.inf, preemptive_behaviour=False)
    best = matches.best() if codes is _WIDE else min(matches, key=lambda m: codes.index(m.encoding))
    if best is None or "\0" in str(best) or (b"\n" in data and "\n" not in str(best)):
        raise ValueError("expected text or a table's format, but found binary data or a NUL")
    if best.encoding in _NARROW[1:]:
        note("not Unicode, so read as Windows-1252; if names look wrong, set encoding")
    return str(best).encode(errors="replace")


class Text:
    """The lines of a text table.

    Attributes:
        separator: What stands between cells. A space stands for any run of spaces.
        length: About how many lines there are.
        head: The first rows that hold anything, titles and comments too; fewer if they are long.
    """

    def __init__(
        self, data: bytes, separator: str, decimal: str | None = None, expected: Expected = None
    ) -> None:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
        self._data = data if data.endswith(b"\n") else data.rstrip(b"\x1a") + b"\n"
        self.length, self._padded = self._data.count(b"\n"), False
        first = list(islice(filter(bytes.strip, io.BytesIO(self._data)), _HEAD_ROWS))
        starts = [line[:2000].decode(errors="ignore") for line in first]
        self.separator = separator or _find_separator(starts, decimal, expected)
        marks, longest = self.separator.encode().strip(b" ") or None, max([b"", *first], key=len)
        limits.check_shape(1, len(longest.split(marks, limits.MAX_COLUMNS)))
        self.head, cells = list[Row](), 0
        for row in islice(self, _HEAD_ROWS):
            self.head.append(row)
            if (cells := cells + min(len(row.cells), _HEAD_CELLS // 15)) >= _HEAD_CELLS:
                break

    def __iter__(self) -> Iterator[Row]:
        """Yield every row that holds anything."""
        file, line = io.BytesIO(self._data), 1
        while file.tell() < len(self._data):
            row, line = self._record(file, line)
            if any(map(str.strip, row.cells)):
                yield row

    def body(self, first_line: float, screen: Screen) -> tuple[list[slice], np.ndarray]:
        """Return the stretches of text that hold the rows of data, and the line of each row."""
        file, following = io.BytesIO(self._data), 0
        begins = np.arange(1, self.length + 1) >= first_line
        edges, unusual = self._lines(screen.layout)
        kept = begins.copy()
        for n in np.flatnonzero(begins & unusual).tolist():
            if n >= following:
                file.seek(edges[n])
                row, next_line = self._record(file, n + 1)
                following = next_line - 1
                kept[n:following] = begins[n] = screen.keeps(row)
                begins[n + 1 : following] = False
        stretches = edges[np.diff(kept, prepend=False, append=False)].reshape(-1, 2)
        return [slice(*each) for each in stretches], np.flatnonzero(begins) + 1

    def parse(self, body: list[slice], layout: Layout, words: set[int], mark: str) -> Arrays:
        """Return the columns of full rows under a decimal mark. Those in ``words`` stay text."""
        if body[0].stop == len(self._data):  # the usual case needs no copy
            (file := io.BytesIO(self._data)).seek(body[0].start)
        else:
            file = io.BytesIO(b"".join(memoryview(self._data)[each] for each in body))
        shown = {cell for row in layout.sample for cell in row[:500] if len(cell) < 8}
        gaps = ["", *filter(is_missing, shown)]  # other spellings take longer
        return Dialect(self.separator, mark, gaps, self._padded).columns(file, layout.width, words)

    def _lines(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """Return where each line begins and the last ends, and which may be no full row of data."""
        edges, unusual = [np.zeros(1, int)], []
        above = islice(io.BytesIO(self._data), layout.header.line if layout.header else 0)
        header = [b"", *above][-1][:4]
        while (start := edges[-1][-1]) < len(self._data):
            stop = self._data.find(b"\n", start + _BLOCK) + 1 or len(self._data)
            data = np.frombuffer(self._data, np.uint8, stop - start, start)
            ends = np.flatnonzero(data == _NEWLINE)
            unusual.append(self._unusual(data, ends, layout.width, header))
            edges.append(start + ends + 1)
        flags = np.concatenate(unusual)
        flags[-_FOOTER_LINES:] = True
        return np.concatenate(edges), flags

    def _unusual(self, data: np.ndarray, ends: np.ndarray, width: int, header: bytes) -> np.ndarray:
        """Judge some lines without reading any, given how the header begins."""
        starts, marks = np.append(0, ends[:-1] + 1), data == ord(self.separator)
        first, blanks = data[starts + (data[starts] == _QUOTE)], [*b' \t"\n', ord(self.separator)]
        is_blank = np.isin(first, blanks) & np.isin(data[ends - 1], blanks)
        unusual = is_blank | np.isin(first, [*b"#`\xef"])
        if header:  # joined files repeat it, in any case
            opening = data[np.minimum(starts[:, None] + np.arange(len(header)), ends[:, None])] | 32
            unusual |= (opening == [c | 32 for c in header]).all(1)
        if self.separator == " ":
            blank = data <= ord(" ")
            marks = np.append(False, blank[1:] & ~blank[:-1])  # the end of each cell
        places = np.flatnonzero(marks)
        self._padded |= ord(" ") in first or ord(" ") in data.take(places + 1, mode="clip")
        widths = np.diff(places.searchsorted(ends, "right"), prepend=0) + (self.separator != " ")
        quotes = np.flatnonzero(data == _QUOTE)
        lines = ends.searchsorted(quotes)
        is_open = np.bincount(lines, minlength=len(ends)) % 2 == 1
        paired = ~is_open[lines]
        inside = np.diff(places.searchsorted(quotes[paired]))[::2]
        quoted = np.bincount(lines[paired][::2], inside, len(ends))
        return unusual | is_open | (widths - quoted != width)

    def _record(self, file: io.BytesIO, line: int) -> tuple[Row, int]:
        """Read the record that begins in a line, and return it with the number of the next."""
        texts: list[str] = []
        split = partial(csv.reader, delimiter=self.separator, skipinitialspace=True)

        def lines() -> Iterator[str]:
            for raw in iter(file.readline, b""):
                text = raw.decode()
                texts.append(text.replace("\t", " ").strip() if self.separator == " " else text)
                yield texts[-1]
                if texts[0].startswith("# "):  # a quote in a comment opens no cell
                    return

        problem = f"line {line} opens a quote that it does not close; close or delete it"
        try:
            cells = next(split(lines()))
            if len(texts) > 1 or (cells and cells[-1].endswith("\n") and texts[0][0] != "#"):
                next(split(texts, strict=True))
        except csv.Error:
            raise ValueError(problem) from None
        counts = {text.count(self.separator) for text in texts}
        if len(texts) > 1 and len(counts) == 1 and len(texts) * max(counts) > 2:  # whole rows
            raise ValueError(problem)
        return Row(line, cells), line + len(texts)


def _find_separator(head: list[str], decimal: str | None, expected: Expected) -> str:
    if head and (hint := re.fullmatch(r'"?sep=([ -~\t])"?\n', head[0])):  # Excel's convention
        return hint[1]
    unquoted = [re.sub(r'"[^"]*"', "q", line) for line in head]
    body = [unquoted[n] for n in telling(head)]
    if len({line.count(",") for line in unquoted}) == 1 and not {*"\t;|"} & {*unquoted[0]}:
        body = unquoted[:1] if "," in unquoted[0] else body  # labels may hold other separators
    if _is_one_column([line.strip() for line in head], decimal, expected):
        return "\t"
    cells = [line.split() for line in body]
    if all(len(each) > 1 and all(_COMMA_NUMBER.fullmatch(c) for c in each) for each in cells):
        return "\t" if "\t" in "".join(body) else " "
    # A comma or a space may be part of a number, so each counts only if no earlier one does.
    for separator in "\t;|,":
        if 2 * sum(separator in line for line in body) > len(body):
            return separator
    return " "


def _is_one_column(lines: list[str], decimal: str | None, expected: Expected) -> bool:
    """Return whether a lone name heads lone values, which may hold commas or spaces."""
    if len(lines) < 2 or "," in lines[0] or re.search(r"[\t;|]", "".join(lines)):
        return False
    name, *values = lines
    if expected and expected(name.strip('"')):
        return not any(map(expected, values[0].split(",")))
    if not (is_word(name) and all(map(is_number, values)) and "," in "".join(values)):
        return False
    if decimal is None and all(map(_COMMA_NUMBER.fullmatch, values)):
        if all(re.fullmatch(r"-?[01],[01]", value) for value in values):  # titled patterns
            return False
        raise ValueError(
            f"{values[0]!r} under the one name {name[:40]!r} may be one number or two; set "
            "decimal to ',' if it is one, and else to '.'"
        )
    return decimal != "."
