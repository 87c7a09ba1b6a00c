"""A text file as rows of cells, and its body as pandas parses it."""

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from torch_hebb.data.tables import limits
from torch_hebb.data.tables.source.cells import Row, as_cell, folded, is_missing, is_number, is_word
from torch_hebb.data.tables.source.layout import HEAD_ROWS, Layout, telling
from torch_hebb.data.tables.source.screen import Screen

_NARROW = ["utf_8", "cp1252", "latin_1"]  # in the order of preference
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_NEWLINE, _QUOTE = b'\n"'
_COMMA_NUMBER = re.compile(r"-?\d+,\d+")
_FOOTER_LINES = 15


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the text of a file."""
    if encoding:
        try:
            return data.decode(encoding).removeprefix("\ufeff")
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}; try one such as 'cp1251'") from None
    # A table is too unlike prose for its readings to be ranked, or rejected, by how they look.
    codes = _WIDE if b"\0" in data[:1000] else _NARROW
    matches = from_bytes(data, cp_isolation=codes, threshold=np.inf, preemptive_behaviour=False)
    best = matches.best() if codes is _WIDE else min(matches, key=lambda m: codes.index(m.encoding))
    if best is None or "\0" in str(best):
        raise ValueError(
            "expected text, .xlsx, .npy, .npz, .mat or Parquet, but found binary data or a NUL"
        )
    if best.encoding in _NARROW[1:]:
        notes.append("not Unicode, so read as Windows-1252; if names look wrong, set encoding")
    return str(best)


class Text:
    """The lines of a text table.

    Attributes:
        separator: What stands between cells. A space stands for any run of spaces.
        length: About how many lines there are.
    """

    def __init__(
        self,
        text: str,
        separator: str | None,
        decimal: str | None = None,
        expected: Collection[str] = (),
    ) -> None:
        text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
        data = text.rstrip("\x1a").encode(errors="replace")
        self._data = data if data.endswith(b"\n") else data + b"\n"
        self.length = self._data.count(b"\n")
        first = [line.decode() for line in islice(filter(bytes.strip, self._file()), HEAD_ROWS)]
        self.separator = separator or _find_separator(
            [line[:2000] for line in first], decimal, expected
        )
        for line in first:
            limits.check_width(
                len(line.split(self.separator.strip(" ") or None, limits.MAX_COLUMNS))
            )

    def __iter__(self) -> Iterator[Row]:
        """Yield every row that holds anything."""
        file, line = self._file(), 1
        while file.tell() < len(self._data):
            row, line = self._record(file, line)
            if any(map(str.strip, row.cells)):
                yield row

    def body(self, first_line: float, screen: Screen) -> tuple[bytes, np.ndarray]:
        """Return the text of the rows of data, and the line in which each begins."""
        data = np.frombuffer(self._data, np.uint8)
        ends = np.flatnonzero(data == _NEWLINE)
        starts = np.append(0, ends[:-1] + 1)
        begins = np.arange(1, len(ends) + 1) >= first_line
        kept, file, following = begins.copy(), self._file(), 0
        for n in np.flatnonzero(begins & self._unusual(data, starts, ends, screen.layout)).tolist():
            if n >= following:
                file.seek(starts[n])
                row, next_line = self._record(file, n + 1)
                following = next_line - 1
                kept[n:following] = begins[n] = screen.keeps(row)
                begins[n + 1 : following] = False
        edges = np.append(starts, len(data))[np.diff(kept, prepend=False, append=False)]
        stretches = (data[start:stop].data for start, stop in edges.reshape(-1, 2))
        return b"".join(stretches), np.flatnonzero(begins) + 1

    def parse(
        self, body: bytes, layout: Layout, words: Collection[int], decimal: str
    ) -> list[np.ndarray]:
        """Return the columns of full rows. Those in ``words`` stay text."""
        shown = {cell for row in layout.sample for cell in row if len(cell) < 8}
        gaps, width = ["", *filter(is_missing, shown)], layout.width  # others take longer
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if self.separator == " " else self.separator,
                names=range(width),
                usecols=range(width),
                index_col=False,
                dtype=dict.fromkeys(words, object) or None,
                na_values={c: gaps for c in range(width) if c not in words} if words else gaps,
                keep_default_na=False,
                skipinitialspace=True,
                decimal=decimal,
                low_memory=width < 100,  # in stretches of rows, which suits the cache
            )
        arrays = [column.to_numpy() for _, column in frame.items()]
        for c, column in enumerate(arrays):
            if column.dtype == object and c not in words:  # some stretches may have become numbers
                arrays[c] = np.array([as_cell(cell, decimal) for cell in column], dtype=object)
        return arrays

    def _file(self) -> io.BytesIO:
        return io.BytesIO(self._data)

    def _unusual(
        self, data: np.ndarray, starts: np.ndarray, ends: np.ndarray, layout: Layout
    ) -> np.ndarray:
        """Return which lines may be anything but one full row of data, without reading any."""
        marks = data == ord(self.separator)
        first, blanks = data[starts + (data[starts] == _QUOTE)], [*b' \t"\n', ord(self.separator)]
        unusual = np.isin(first, [*b"#`\xef"]) | (
            np.isin(first, blanks) & np.isin(data[ends - 1], blanks)
        )
        unusual[-_FOOTER_LINES:] = True
        if layout.header:  # joined files repeat it
            opening = data[np.minimum(starts + np.arange(4)[:, None], ends)] | 32  # in any case
            unusual |= (opening == opening[:, [layout.header.line - 1]]).all(axis=0)
        if self.separator == " ":
            blank = data <= ord(" ")
            marks = np.append(False, blank[1:] & ~blank[:-1])  # the end of each cell
        places = np.flatnonzero(marks)
        widths = np.diff(places.searchsorted(ends, "right"), prepend=0) + (self.separator != " ")
        if b'"' in self._data:
            quotes = np.flatnonzero(data == _QUOTE)
            lines = ends.searchsorted(quotes)
            is_open = np.bincount(lines, minlength=len(ends)) % 2 == 1
            paired = ~is_open[lines]
            inside = np.diff(places.searchsorted(quotes[paired]))[::2]
            widths = widths - np.bincount(lines[paired][::2], inside, len(ends))
            unusual |= is_open
        return unusual | (widths != layout.width)

    def _record(self, file: io.BytesIO, line: int) -> tuple[Row, int]:
        """Read the record that begins in a line, and return it with the number of the next."""
        texts: list[str] = []

        def lines() -> Iterator[str]:
            for raw in iter(file.readline, b""):
                text = raw.decode()
                texts.append(text.replace("\t", " ").strip() if self.separator == " " else text)
                yield texts[-1]
                if texts[0].startswith("# "):  # a quote in a comment opens no cell
                    return

        problem = f"line {line} opens a quote that it does not close; close or delete it"
        try:
            cells = self._split(lines())
            if len(texts) > 1 or (cells and cells[-1].endswith("\n") and texts[0][0] != "#"):
                self._split(texts, strict=True)
        except csv.Error:
            raise ValueError(problem) from None
        counts = {text.count(self.separator) for text in texts}
        if len(texts) > 1 and len(counts) == 1 and len(texts) * max(counts) > 2:  # whole rows
            raise ValueError(problem)
        return Row(line, cells), line + len(texts)

    def _split(self, lines: Iterable[str], *, strict: bool = False) -> list[str]:
        return next(
            csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=strict)
        )


def _find_separator(head: list[str], decimal: str | None, expected: Collection[str]) -> str:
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


def _is_one_column(lines: list[str], decimal: str | None, expected: Collection[str]) -> bool:
    """Return whether a lone name heads lone values, which may hold commas or spaces."""
    if len(lines) < 2 or "," in lines[0] or re.search(r"[\t;|]", "".join(lines)):
        return False
    name, *values = lines
    wanted = {*map(folded, expected)}
    if folded(name.strip('"')) in wanted:
        return not wanted & {*map(folded, values[0].split(","))}
    if not (is_word(name) and all(map(is_number, values)) and "," in "".join(values)):
        return False
    if decimal is None and all(re.fullmatch(r"-?\d+,\d+", value) for value in values):
        if all(re.fullmatch(r"-?[01],[01]", value) for value in values):  # titled patterns
            return False
        raise ValueError(
            f"{values[0]!r} under the one name {name[:40]!r} may be one number or two; set "
            "decimal to ',' if it is one, and else to '.'"
        )
    return decimal != "."
