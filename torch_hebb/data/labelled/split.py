"""Which rows of a table belong together, and the keys by which a run remembers them."""

import base64
import re
import zlib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torch_hebb.data.labelled.columns import FEW, ID, plain_word
from torch_hebb.data.splits import SPLITS, joined
from torch_hebb.data.tables.source import Columns, map_cells
from torch_hebb.data.tables.subjects import are_blank, codes

SUBJECT = re.compile(
    r"(?i)(subj(ect)?|sub|participant|ppt|patient|person|individual|respondent|proband|vp|donor"
    r"|speaker|user|customer|student|animal|mouse|rat|monkey|fish|fly)[\W_]?(id|no|nr|num|number|code|name)?"
)
_ODD = np.uint64(0x9E3779B97F4A7C15)
_DOUBTFUL = 5  # the last of the ranks that find_subject gives to columns


def find_subject(table: Columns, kinds: Mapping[str, str], labels: np.ndarray) -> list[str]:
    """Return the column that tells whose row each is, if any of those in ``kinds`` seems to.

    It is named like a subject or an id, or each of its many values has a single label.
    """
    found = []
    for name, kind in kinds.items():
        column = table.arrays[name]
        if kind == "dates" or (count := (groups := codes(column)).max() + 1) in (1, len(groups)):
            continue
        first = np.unique(groups, return_index=True)[1]
        is_pure = FEW < count <= len(groups) / 2 and np.all(labels[first][groups] == labels)
        is_numbered = column.dtype == object and all(re.search(r"\d\s*$", c) for c in column[first])
        if SUBJECT.fullmatch(name) and (count > 4 or is_numbered or ID.fullmatch(name)):
            found.append((0, count, name))
        elif kind == "an identifier":
            found.append((1 if is_pure else 2, count, name))
        elif is_pure and kind != "number":
            found.append((_DOUBTFUL if kind == "category" and not is_numbered else 3, count, name))
        elif is_pure:  # a measurement that decides the label changes it seldom along its range
            changes = np.count_nonzero(np.diff(labels[first][table.parsed(name)[first].argsort()]))
            found += [(4, -count, name)] if changes > max(count / 8, labels.max()) else []
    for rank, count, name in sorted(found)[:1]:
        if rank == _DOUBTFUL:
            raise ValueError(
                f"each of the {count:,} values of {name!r} has a single label, as if they were "
                "subjects; set by to that column if they are, and else to none"
            )
        return [name]
    return []


def identify(
    table: Columns, numbers: Sequence[str], words: Sequence[str], target: str, by: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a key for each row, which its content decides, and the number of its group."""

    def digest(cell: str) -> int:
        return zlib.crc32(plain_word(cell).encode())

    # Each cell becomes a whole number that stays the same when a table is saved again.
    values = np.nan_to_num(table.numbers(*numbers), nan=1e-30).clip(-1e38, 1e38).astype("f4") + 0
    cells = [
        *values.view("u4"),
        *(map_cells(table.text(n), digest, "u4") for n in [*words, target]),
    ]
    keys = _digest(cells)
    turns = pd.Series(keys).groupby(keys).cumcount().to_numpy(np.uint64)  # among equal rows
    return keys + turns, _groups(table, by, cells[:-1], len(numbers))


def _digest(cells: list[np.ndarray]) -> np.ndarray:
    """Return a number for each row of cells. Checkpoints hold them, so this must not change."""
    keys = np.zeros(len(cells[0]), np.uint64)
    for column in cells:
        keys = (keys ^ keys >> np.uint64(29) ^ column) * _ODD
    return keys


def _groups(table: Columns, by: Sequence[str], inputs: list[np.ndarray], graded: int) -> np.ndarray:
    """Number the groups of rows that belong together, as those of a subject and copies do.

    The first ``graded`` of the ``inputs`` are measurements. Where the columns have so few values
    that rows agree by chance, they are no copies, and new rows would agree with them too.
    """
    rows = subjects = np.arange(len(table))
    if by:
        blank = np.any([are_blank(table.arrays[name]) for name in by], axis=0)
        subjects = codes(codes(*(table.arrays[name] for name in by)), np.where(blank, rows, -1))
    copies = codes(_digest(inputs))
    if not FEW <= copies.max() < len(table) - 1:
        return subjects
    shares = [np.bincount(codes(column)) / len(table) for column in inputs]
    chance = np.prod([p @ p * (n >= graded or len(p) < 50) for n, p in enumerate(shares)])
    if chance * len(table) >= 1:
        return subjects
    groups = joined(subjects, copies)
    return subjects if by and groups.max() < subjects.max() / 2 else groups


def record(keys: np.ndarray, sides: np.ndarray) -> dict[str, str]:
    """Return the keys of each split as text, for a checkpoint."""
    stored = {name: np.sort(keys[sides == n]).astype("<u8") for n, name in enumerate(SPLITS)}
    return {name: base64.b64encode(each.tobytes()).decode() for name, each in stored.items()}


def members(recorded: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Return the keys in a :func:`record`."""
    return {name: np.frombuffer(base64.b64decode(recorded[name]), "<u8") for name in SPLITS}
