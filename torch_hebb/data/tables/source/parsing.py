"""Full rows of text as columns, which pandas parses."""

import io
import warnings
from collections.abc import Collection
from csv import QUOTE_NONE
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_hebb.data.tables.source.cells import as_cell

Arrays = list[np.ndarray]

_WIDE = 100


class Dialect(NamedTuple):
    """How rows are written: the separator, the decimal mark, and the spellings of a gap."""

    separator: str
    decimal: str
    gaps: list[str]
    is_padded: bool  # whether a cell may begin with a space, which is slower to parse

    def columns(self, file: io.BytesIO, width: int, words: Collection[int]) -> Arrays:
        """Return the columns, of which those in ``words`` stay text."""
        if width - len(words) >= _WIDE and (arrays := self._wide(file, width, words)):
            return arrays
        frame = self._read(
            file,
            sep=r"\s+" if self.separator == " " else self.separator,
            names=range(width),
            usecols=range(width),
            skipinitialspace=self.is_padded,
            dtype=dict.fromkeys(words, object) or None,
            na_values={c: self.gaps for c in range(width) if c not in words},
            low_memory=width < _WIDE,  # in stretches of rows, which suits the cache
        )
        arrays = [column.to_numpy() for _, column in frame.items()]
        for c, column in enumerate(arrays):
            if column.dtype == object and c not in words:  # some stretches may have become numbers
                arrays[c] = np.array([as_cell(cell, self.decimal) for cell in column], dtype=object)
        return arrays

    def _wide(self, file: io.BytesIO, width: int, words: Collection[int]) -> Arrays:
        """Parse the numbers between the words as one long column, which is far faster."""
        mark, left = self.separator.encode(), min({*range(width)} - {*words})
        inner, lines = width - len(words), file.getvalue()[file.tell() :].splitlines()
        rows = [line.split(mark, left) for line in lines]
        rows = [[*row[:-1], *row[-1].rsplit(mark, len(words) - left)] for row in rows]
        if {*map(len, rows)} != {len(words) + 1} or any(left < c < left + inner for c in words):
            return []
        flat = io.BytesIO(mark.join([*(row.pop(left) for row in rows), b""]))
        options = {"sep": "\1", "lineterminator": self.separator, "skip_blank_lines": False}
        cells = self._read(flat, names=[0], na_values=self.gaps, quoting=QUOTE_NONE, **options)[0]
        if cells.dtype.kind not in "if" or cells.size != inner * len(rows):
            return []
        ends = io.BytesIO(b"\n".join(mark.join([*row, b"0"]) for row in rows))
        text = self.columns(ends, len(words) + 1, range(len(words)))[:-1]
        return [*text[:left], *cells.to_numpy().reshape(-1, inner).T.copy(), *text[left:]]

    def _read(self, file: io.BytesIO, **options: object) -> pd.DataFrame:
        usual = {"index_col": False, "keep_default_na": False}
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(file, decimal=self.decimal, **usual, **options)
