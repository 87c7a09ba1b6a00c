"""From the columns of a table to the input of a network, as fixed by the training rows."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hebb._stored import Pickled
from torch_hebb.data.labelled.columns import positions, used_names
from torch_hebb.data.messages import listed, note, reporting
from torch_hebb.data.tables.source import Columns, Source, TableLike, among, find_names
from torch_hebb.data.tables.values import Missing, find_markers, find_slips, without

REACH = 6.0
"""The most standard deviations by which a value counts, so that one slip drowns no other."""


class TableEncoder(Pickled, nn.Module):
    """Standardizes numbers, and gives each category an input of its own.

    It takes one value for each of ``names``: a number in the table's own unit, or the position of
    a category in ``categories``. A NaN stands for the mean, or for no category. A column of
    numbers that had gaps in training gets one more input, which marks them.

    Args:
        header: The names of all columns of the table.
        has_header: Whether those names stood in the file.
        target: The column of the labels.
        classes: The different labels.
        scales: The mean and standard deviation of each column of numbers, and whether it had gaps.
        categories: For each column of categories, those that occurred.
        markers: The numbers that marked a missing value, by column.
        missing: The option of that name, with which new rows are read.
        decimal: The table's decimal mark, which settles a number such as 45,000 in new rows.
        split: The rows that were learnt and held out, if that was recorded.

    Attributes:
        names: The columns that are used, in the order of the table.
        width: The number of inputs that they become.
    """

    def __init__(
        self,
        header: list[str],
        has_header: bool,
        target: str,
        classes: list[str],
        scales: dict[str, list[Any]],
        categories: dict[str, list[str]],
        markers: dict[str, list[float]] | None = None,
        missing: Missing = False,
        decimal: str | None = None,
        split: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.header, self.has_header, self.target = header, has_header, target
        self.classes, self.scales, self.categories = classes, scales, categories
        self.markers, self.missing = markers or {}, missing
        self.decimal, self.split = decimal, split
        self.names = [name for name in header if name in scales or name in categories]
        gaps = sum(bool(scale[2]) for scale in scales.values())
        self.width = len(scales) + gaps + sum(map(len, categories.values()))

    def describe(self) -> dict[str, Any]:
        """Return the arguments that make this encoder again, as plain values."""
        fields = "header has_header target classes scales categories markers missing decimal split"
        return {name: getattr(self, name) for name in fields.split()}

    def forward(self, x: Tensor) -> Tensor:
        x = torch.as_tensor(x)
        if x.ndim == 0 or x.shape[-1] != len(self.names):
            raise ValueError(
                f"expected one value for each of the {len(self.names)} columns "
                f"{listed(self.names)}, got shape {tuple(x.shape)}"
            )
        x = x if x.is_floating_point() else x.float()
        place = {name: n for n, name in enumerate(self.names)}
        numbers = x[..., [place[name] for name in self.scales]]
        mean, spread, gaps = x.new_tensor([*self.scales.values()]).reshape(-1, 3).T
        parts = [
            ((numbers - mean) / spread).nan_to_num(0).clamp(-REACH, REACH),
            numbers.isnan()[..., gaps > 0],
        ]
        for name, known in self.categories.items():
            parts.append(x[..., place[name], None] == torch.arange(len(known), device=x.device))
        return torch.cat([part.float() for part in parts], -1)

    def read(self, path: TableLike, **options: Any) -> Tensor:
        """Return the rows of a table as this module takes them, with its columns found by name.

        The keywords are those of ``read_table``, without ``index`` and ``keep_empty``.
        """
        return self.read_with_lines(path, **options)[0]

    def read_with_lines(
        self, path: TableLike, *, missing: Missing = None, **options: Any
    ) -> tuple[Tensor, list[int]]:
        """Return what :meth:`read` does, and the line of each row."""
        with reporting(path):
            table = self.open(path, self.names, **options)
            return self.values(table, missing), table.lines.tolist()

    def open(
        self, path: TableLike, needed: Collection[str], header: bool | None = None, **options: Any
    ) -> Columns:
        """Return a table under the names that its columns had in training."""
        header = False if header is None and not self.has_header else header
        source = Source(path, header=header, expected=among(self.header), **options)
        names = used_names(source)
        if source.layout.names is not None and self.has_header:
            found = find_names(self.header, names)
        else:
            orders = self.header, [name for name in self.header if name != self.target], self.names
            if not (order := next((each for each in orders if len(each) == len(names)), None)):
                raise ValueError(
                    f"without a header, expected the columns {listed(orders[1])} in that order, "
                    f"but the table has {len(names)} and not {len(orders[1])}"
                )
            if self.has_header:
                note(f"without a header, the columns were taken to be {listed(order)}")
            found = dict(zip(order, names, strict=True))
        if absent := [name for name in needed if name not in found]:
            raise ValueError(
                f"the table lacks the columns {listed(absent)}, which the network has learnt from; "
                f"it has {listed(names)}"
            )
        words = [found[name] for name in (*self.categories, self.target) if name in found]
        table = source.read(words, self.decimal)
        return replace(table, arrays={name: table.arrays[own] for name, own in found.items()})

    def values(self, table: Columns, missing: Missing) -> Tensor:
        """Return the rows of a table as this module takes them."""
        columns = {}
        for name, (mean, spread, _) in self.scales.items():
            column = without(table.numbers(name)[0], self.markers.get(name, []))
            # The range of training shows up a marker even in a single row.
            usual = np.append(column, [mean - 3 * spread, mean + 3 * spread])
            markers = find_markers(usual, name, self.missing if missing is None else missing)
            columns[name] = column = without(column, markers)
            is_far = abs(column - mean) > REACH * spread
            if missing is None and len(column) > 2 and is_far.mean() > 0.5:
                raise ValueError(
                    f"most values of {name!r} are far from those of training; check the unit, or "
                    "set missing to none to take them as they stand"
                )
        for name, known in self.categories.items():
            columns[name], new = positions(table.text(name), known)
            if new:
                note(f"no training row has {listed(new)} in {name!r}, which counts as no category")
        return torch.from_numpy(np.stack([columns[name] for name in self.names], axis=1))

    def extra_repr(self) -> str:
        return f"{len(self.names)} columns, {self.width} inputs"


def scale_of(column: np.ndarray) -> list[Any]:
    """Return the mean and the standard deviation of a column, and whether it has gaps.

    Values far beyond the middle nine tenths do not count, or one slip would flatten all others.
    """
    known = np.sort(column[~np.isnan(column)])
    if not len(known):
        return [0.0, 1.0, True]
    tail = (len(known) + 10) // 20
    low, high = known[tail], known[-1 - tail]
    is_far = abs(known - (low + high) / 2) > 4 * (high - low)
    usual = known[~(is_far if low < high else np.isin(known, find_slips(known)))]
    mean, spread = float(usual.mean()), float(usual.std())
    return [mean, spread if spread > 1e-12 * abs(mean) else 1.0, len(known) < len(column)]
