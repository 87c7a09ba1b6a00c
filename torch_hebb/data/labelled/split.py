"""Which rows are held out: never a part of one subject's rows, nor one that has been learnt."""

import base64
import re
import zlib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch

from torch_hebb.data.image_sets import hold_out
from torch_hebb.data.labelled.columns import ID
from torch_hebb.data.labelled.words import FEW, plain_word
from torch_hebb.data.tables.source import Columns
from torch_hebb.data.tables.source.columns import map_cells
from torch_hebb.data.tables.subjects import are_blank, codes

PARTS = "train", "val", "test"

SUBJECT = re.compile(
    r"(?i)(subj(ect)?|sub|participant|ppt|patient|person|individual|respondent|proband|vp|donor"
    r"|speaker|user|customer|student|animal|mouse|rat|monkey|fish|fly)[\W_]?(id|no|nr|num|number|code|name)?"
)
_ODD = np.uint64(0x9E3779B97F4A7C15)


def find_subject(table: Columns, kinds: Mapping[str, str], labels: np.ndarray) -> list[str]:
    """Return the column that tells whose row each is, if any of those in ``kinds`` seems to.

    It is named like a subject or an id. Or each of its many values has a single label, and rows
    that resemble each other, by which a network could recognize them.
    """
    measured = [name for name, kind in kinds.items() if kind == "number"][:20]
    named, ids = [], []
    others: list[tuple[int, str]] = []
    doubtful: list[tuple[int, str]] = []
    for name, kind in kinds.items():
        column = table.arrays[name]
        if kind == "dates" or (count := (groups := codes(column)).max() + 1) in (1, len(groups)):
            continue
        first = np.unique(groups, return_index=True)[1]
        is_pure = FEW < count <= len(groups) / 2 and np.all(labels[first][groups] == labels)
        is_numbered = column.dtype == object and all(re.search(r"\d\s*$", c) for c in column[first])
        if SUBJECT.fullmatch(name) and (count > 4 or is_numbered or ID.fullmatch(name)):
            named.append((count, name))
        elif kind == "an identifier":
            ids.append((count if is_pure else count + len(groups), name))
        elif is_pure and kind == "category" and not is_numbered:
            (others if _resemble(table, measured, groups, labels) else doubtful).append(
                (count, name)
            )
        elif is_pure and kind != "number":
            others.append((count, name))
        elif is_pure and not others:
            # A measurement that decides the label changes it only now and then along its range.
            in_order = labels[first][table.numbers(name)[first].argsort()]
            is_erratic = np.count_nonzero(np.diff(in_order)) > max(count / 8, labels.max())
            if is_erratic and _resemble(table, [n for n in measured if n != name], groups, labels):
                others.append((len(groups), name))
    if doubtful and not (named or ids or others):
        raise ValueError(
            f"each of the {doubtful[0][0]:,} values of {doubtful[0][1]!r} has a single label, as "
            "if they were subjects; set by to that column if they are, and else to none"
        )
    return [name for _, name in sorted(named or ids or others)[:1]]


def _resemble(table: Columns, names: list[str], groups: np.ndarray, labels: np.ndarray) -> bool:
    """Return whether any column varies far less within groups than within their classes."""
    frame = pd.DataFrame({name: table.numbers(name) for name in names}, range(len(table)))
    within, around = (frame.groupby(each).var().mean() for each in (groups, labels))
    return bool((within < around / 3).sum() >= max(len(frame.columns) / 3, 1))


def identify(
    table: Columns, numbers: Sequence[str], words: Sequence[str], target: str, by: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a key for each row, which its content decides, and the number of its group."""
    cells = _contents(table, numbers, [*words, target])
    keys = _digest(cells)
    turns = pd.Series(keys).groupby(keys).cumcount().to_numpy(np.uint64)  # among equal rows
    return keys + turns, _groups(table, by, cells[:-1], len(numbers))


def _contents(table: Columns, numbers: Sequence[str], words: Sequence[str]) -> np.ndarray:
    """Return each cell as a whole number that stays the same when a table is saved again."""

    def number(name: str) -> np.ndarray:
        return (
            np.nan_to_num(table.numbers(name), nan=1e-30).clip(-1e38, 1e38).astype("f4") + 0
        ).view("u4")

    def word(name: str) -> np.ndarray:
        return map_cells(table.text(name), lambda cell: zlib.crc32(plain_word(cell).encode()), "u4")

    return np.array([*map(number, numbers), *map(word, words)])


def _digest(cells: np.ndarray) -> np.ndarray:
    """Return a number for each row of cells. Checkpoints hold them, so this must not change."""
    keys = np.zeros(cells.shape[1], np.uint64)
    for column in cells:
        keys = (keys ^ keys >> np.uint64(29) ^ column) * _ODD
    return keys


def _groups(table: Columns, by: Sequence[str], inputs: np.ndarray, graded: int) -> np.ndarray:
    """Number the groups of rows that belong together, as those of a subject and copies do.

    The first ``graded`` of the ``inputs`` are measurements. Where the columns have so few values
    that rows agree by chance, they are no copies, and new rows would agree with them too.
    """
    from scipy.sparse import coo_array, csgraph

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
    links = coo_array((np.ones(len(table)), (subjects, len(table) + copies)), [2 * len(table)] * 2)
    joined = codes(csgraph.connected_components(links, directed=False)[1][subjects])
    return subjects if by and joined.max() < subjects.max() / 2 else joined


def split_groups(
    groups: np.ndarray, labels: np.ndarray, shares: Mapping[str, float], seed: int
) -> np.ndarray:
    """Return the position in ``PARTS`` for each row. The shares count the groups of each class."""
    strata = labels[np.unique(groups, return_index=True)[1]]
    if np.mean(strata[groups] != labels) > 0.1:  # a subject has rows of several classes
        strata = np.zeros_like(strata)
    rest, parts = (torch.arange(len(strata)), torch.from_numpy(strata)), np.zeros_like(strata)
    for name, share in shares.items():
        rest, (held, _) = hold_out(rest, share, seed)
        parts[held.numpy()] = PARTS.index(name)
    return parts[groups]


def record(keys: np.ndarray, parts: np.ndarray) -> dict[str, str]:
    """Return the rows of each part as text, for a checkpoint."""
    members = (np.sort(keys[parts == n]).astype("<u8").tobytes() for n in range(len(PARTS)))
    return {
        name: base64.b64encode(each).decode() for name, each in zip(PARTS, members, strict=True)
    }


def recall(
    recorded: Mapping[str, str], keys: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, int]:
    """Return the part of each row by a :func:`record`, and the number of rows in that.

    A group takes the first part that any of its rows had, and ``len(PARTS)`` if all are new.
    """
    members = [np.frombuffer(base64.b64decode(recorded[name]), "<u8") for name in PARTS]
    own = np.select(
        [pd.Series(keys).isin(each).to_numpy() for each in members], range(len(PARTS)), len(PARTS)
    )
    return pd.Series(own).groupby(groups).transform("min").to_numpy(), sum(map(len, members))
