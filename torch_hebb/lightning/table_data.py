"""A user's labelled table as a data module."""

import os
import sys
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, cast, get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_number
from torch_hebb.data.labelled import split
from torch_hebb.data.labelled.columns import (
    Kind,
    find_classes,
    find_words,
    guess_kind,
    positions,
    used_names,
)
from torch_hebb.data.labelled.encoder import TableEncoder, scale_of
from torch_hebb.data.messages import listed, note, reporting, some
from torch_hebb.data.splits import NEW, SPLITS, recall, split_groups
from torch_hebb.data.tables.source import Columns, Source, among, find_column
from torch_hebb.data.tables.source.cells import clean
from torch_hebb.data.tables.values import check_missing, find_markers, without

from .tensors import TensorSplits

_MOST_INPUTS_HELD = 4
"""Rows are held ready for the network if that makes at most so many inputs of each column."""

_CHANGED = (
    "the table has changed since training, so the rows that were learnt cannot be told from the "
    "others; restore it, or set test_share to 1 if the network has learnt none of them"
)


class EncodedRows:
    """Rows that are held with one value for each column, and become inputs when indexed."""

    def __init__(self, values: Tensor, encoder: TableEncoder) -> None:
        self._values, self._encoder, self.nbytes = values, encoder, values.nbytes

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, rows: Any) -> Tensor:
        return self._encoder(self._values[rows])


class LabelledTable(TensorSplits):
    """A table with one row a sample and one column of labels, prepared for a classifier.

    Numbers are standardized, each category gets an input of its own, and a missing number becomes
    the mean, all as measured on the training rows. Identifiers, dates and free text are left out.
    ``setup`` prints the classes, the sizes of the splits and what it made of each column.

    The rows of one subject stay in one split, and so do copies of a row. A trained learner
    remembers which rows were held out, even after the table has been sorted, edited or extended.

    Args:
        path: A CSV file, a workbook, a data frame, or anything else that
            :func:`~torch_hebb.data.read_table` takes.
        target: The name of the column of labels. By default it is the last.
        batch_size: The number of training samples that each process gets in a batch.
        columns: What a column is to be taken for, by its name, in the place of the guess:
            ``"number"``, ``"category"`` or ``"ignore"``. A ``"category"`` is taken as it is spelt.
        by: The column that tells subjects apart, or several. False or ``"none"`` says that there
            is none. By default it is found out.
        val_share: The share of each class, after the test rows, held out for validation.
        test_share: The share of each class held out for testing.
        split_seed: Chooses which rows are held out.
        epoch_size: The least number of samples in an epoch. A smaller table is repeated.
        header: Whether a row of column names comes before the data. By default it is found out.
        decimal: The decimal mark, ``"."`` or ``","``. By default it is found out.
        encoding: The code page of a file that is not Unicode. By default it is Windows-1252.
        key: The sheet to read, in a workbook that has several.
        missing: The numbers that mark a missing value. False or ``"none"`` says that none does.
            By default, plain ones such as −999 are found.
        seed: Seeds the shuffle. By default it is drawn from torch's global generator.

    Attributes:
        classes: The labels, in the order of their indices; known after ``setup``.
        encoder: The module that prepares the columns; known after ``setup``.
    """

    restores_reading = True

    def __init__(
        self,
        path: str | Path | pd.DataFrame,
        target: str | None = None,
        batch_size: int = 32,
        *,
        columns: dict[str, Kind] | None = None,
        by: str | list[str] | Literal[False] | None = None,
        val_share: float = 0.1,
        test_share: float = 0.2,
        split_seed: int = 0,
        epoch_size: int = 1,
        header: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        key: str | None = None,
        missing: float | list[float] | Literal[False, "none"] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, seed)
        self.path = Path(path) if isinstance(path, str | os.PathLike) else path
        self.target, self.columns, self.missing = target, dict(columns or {}), missing
        self.by = [] if by in (False, "none") else [by] if isinstance(by, str) else by
        if wrong := [kind for kind in self.columns.values() if kind not in get_args(Kind)]:
            raise ValueError(f"a column is one of {get_args(Kind)}, got {wrong[0]!r}")
        shares = {"test": test_share, "val": val_share}
        self._shares = {name: check_number(f"{name}_share", s, 0, 1) for name, s in shares.items()}
        self.split_seed, self.epoch_size = split_seed, check_count("epoch_size", epoch_size)
        self._options: dict[str, Any] = {
            "header": header,
            "decimal": decimal,
            "encoding": encoding,
            "key": key,
        }
        self.encoder: TableEncoder | None = None

    @property
    def classes(self) -> list[str]:
        return [] if self.encoder is None else self.encoder.classes

    def use(self, encoder: TableEncoder) -> None:
        """Prepare the table as a trained network expects, and not by its own training rows."""
        if self.encoder is None or self.encoder.describe() != encoder.describe():
            self.encoder = encoder
            self.splits = self.splits and self.load()

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"encoder": self.encoder and self.encoder.describe()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if state_dict["encoder"] is not None:
            self.use(TableEncoder(**state_dict["encoder"]))

    def load(self) -> dict[str, tuple[Tensor, ...]]:
        report: dict[str, list[str]] = {}
        with reporting(self.path):
            if self.encoder is None:
                table, labels, parts, encoder = self._fit(report)
            else:
                table, labels, parts = self._recall(encoder := self.encoder)
            values, self.encoder = encoder.values(table, self.missing), encoder
        rows = {name: np.flatnonzero(parts == n) for n, name in enumerate(SPLITS)}
        if self.trainer is None or self.trainer.is_global_zero:
            # Standard output is for results.
            print(_summary(encoder, values, labels, rows, report), file=sys.stderr)
        rows["train"] = np.tile(rows["train"], -(-self.epoch_size // max(len(rows["train"]), 1)))

        def inputs(part: np.ndarray) -> Tensor:
            if encoder.width > _MOST_INPUTS_HELD * len(encoder.names) + 16:
                return cast(Tensor, EncodedRows(values[part], encoder))
            return encoder(values[part])

        return {name: (inputs(part), torch.tensor(labels[part])) for name, part in rows.items()}

    def _fit(
        self, report: dict[str, list[str]]
    ) -> tuple[Columns, np.ndarray, np.ndarray, TableEncoder]:
        """Read the table, split it, and make an encoder from its training rows."""
        wanted = [*self.columns, *(self.by or []), *([self.target] if self.target else [])]
        source = Source(self.path, expected=among(wanted), **self._options)
        names = used_names(source)
        own = {name: find_column("target, columns or by", name, names) for name in wanted}
        target = own[self.target] if self.target else names[-1]
        report["Labels"] = [
            target + " (the last column; set target to choose another)" * (not self.target)
        ]
        given = {own[name]: kind for name, kind in self.columns.items()}
        spelt = {name for name, kind in given.items() if kind == "category"}
        table = source.read([target, *spelt])
        classes = find_classes(table.text(target), target, as_spelt=target in spelt)
        table, labels = _labelled(table, target, classes)

        kinds = {n: given.get(n) or guess_kind(table, n) for n in names if n != target}
        unsettled = {n: kind for n, kind in kinds.items() if given.get(n, "ignore") == "ignore"}
        by = (
            split.find_subject(table, unsettled, labels)
            if self.by is None
            else [own[n] for n in self.by]
        )
        for name in unsettled.keys() & by:  # a trait by which subjects were found stays in use
            if self.by or kinds[name] != "number" or split.SUBJECT.fullmatch(name):
                kinds[name] = "tells the subjects apart"
        numbers, words = ([n for n in kinds if kinds[n] == kind] for kind in ("number", "category"))
        report["Rows kept together by"] = by
        report["Left out"] = [
            f"{name} ({'as asked' if kind == 'ignore' else kind})"
            for name, kind in kinds.items()
            if kind not in ("number", "category")
        ]
        if not (numbers or words):
            raise ValueError(
                f"no column is left to learn from beside {target!r}"
                + f"; set columns to use any of {some(report['Left out'])}" * bool(kinds)
            )

        keys, groups = split.identify(table, numbers, words, target, by)
        parts = split_groups(groups, labels, self._shares, self.split_seed)
        if by and self._shares["test"] and parts.max() < SPLITS.index("test"):
            raise ValueError(
                f"{listed(by)} tells too few subjects apart to test on one that was not learnt; "
                "set by to another column, or to none to split the rows of each subject"
            )
        train = table.rows(parts == 0)
        markers = {n: find_markers(table.numbers(n)[0], n, self.missing) for n in numbers}
        encoder = TableEncoder(
            names,
            table.header is not None,
            target,
            classes,
            {name: scale_of(without(train.numbers(name)[0], markers[name])) for name in numbers},
            {name: find_words(train.text(name), as_spelt=name in spelt) for name in words},
            {name: found for name, found in markers.items() if found},
            None if self.missing is None else check_missing(self.missing),
            table.decimal,
            split.record(keys, parts) | {"by": by, "file": self._file()},
        )
        return table, labels, parts, encoder

    def _recall(self, encoder: TableEncoder) -> tuple[Columns, np.ndarray, np.ndarray]:
        """Read the table for a trained network, and hold out no row that it has learnt."""
        table = encoder.open(self.path, [*encoder.names, encoder.target], **self._options)
        table, labels = _labelled(table, encoder.target, encoder.classes)
        if encoder.split is None:  # it was split by position, which only the means can confirm
            parts = split_groups(np.arange(len(table)), labels, self._shares, self.split_seed)
            means = (
                np.ma.masked_invalid(table.numbers(n)[0][parts == 0]).mean() for n in encoder.scales
            )
            is_same = all(
                own is np.ma.masked or abs(own - mean) <= 1e-9 * (abs(mean) + spread)
                for own, (mean, spread, _) in zip(means, encoder.scales.values(), strict=True)
            )
            if not is_same and self._shares["test"] < 1:
                raise ValueError(_CHANGED)
            return table, labels, parts
        by = [name for name in encoder.split["by"] if name in table.arrays]
        keys, groups = split.identify(
            table, [*encoder.scales], [*encoder.categories], encoder.target, by
        )
        parts = recall(members := split.members(encoder.split), keys, groups)
        is_new, size = parts == NEW, sum(map(len, members.values()))
        if 2 * np.sum(~is_new) >= min(len(table), size):
            # A row that seems new may be one that was learnt, and then edited.
            return table, labels, np.where(is_new, 0, parts)
        is_rewritten = encoder.split["file"] == self._file() != 0 and 2 * len(table) >= size
        if is_rewritten and self._shares["test"] < 1:
            raise ValueError(_CHANGED)
        fresh = split_groups(groups, labels, self._shares, self.split_seed)
        return table, labels, np.where(is_new, fresh, parts)

    def _file(self) -> int:
        """Identify the file without revealing where it is."""
        return zlib.crc32(bytes(self.path.resolve())) if isinstance(self.path, Path) else 0


def _labelled(table: Columns, target: str, classes: list[str]) -> tuple[Columns, np.ndarray]:
    """Return the rows that have a label, and the positions of those among the classes."""
    labels, new = positions(table.text(target), classes)
    if new:
        raise ValueError(f"the network has not learnt the labels {listed(new)}")
    if (lost := np.isnan(labels)).any():
        first = table.where(int(lost.argmax()))
        note(f"{lost.sum():,} row(s) without a label, first in {first}, were left out")
    return table.rows(~lost), labels[~lost].astype(np.int64)


def _summary(
    encoder: TableEncoder,
    values: Tensor,
    labels: np.ndarray,
    rows: Mapping[str, np.ndarray],
    report: Mapping[str, list[str]],
) -> str:
    """Say how the table was understood, for a user to check."""
    counts = zip(encoder.classes, np.bincount(labels, minlength=len(encoder.classes)), strict=True)
    gaps = dict(zip(encoder.names, values.isnan().sum(0).tolist(), strict=True))
    lines = {
        "Labels": [encoder.target],
        f"{len(encoder.classes)} classes": [f"{label} ({count:,})" for label, count in counts],
        "Rows": [f"{len(part):,} {name}" for name, part in rows.items()],
        "Numbers, standardized": [*encoder.scales],
        "Missing numbers, taken as the mean": [
            f"{n} ({gaps[n]:,})" for n in encoder.scales if gaps[n]
        ],
        "Categories": [f"{name} ({len(each)})" for name, each in encoder.categories.items()],
        **report,
    }
    shown = {title: some([*map(clean, items)], 40) for title, items in lines.items() if items}
    return "\n".join(f"{title}: {items}" for title, items in shown.items())
