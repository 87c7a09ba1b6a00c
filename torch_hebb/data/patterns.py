"""Patterns and cues for a memory, from images or from tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_hebb._checks import check_number
from torch_hebb._files import StrPath
from torch_hebb.data.images import SUFFIXES, Size, find_images, read_images, read_scaled
from torch_hebb.data.tables import read_table

MOST_PIXELS = 64 * 64
"""Larger images are shrunk by default, as a full memory grows with the square of the pixels."""

CODINGS = {"0/1": (0, 1), "±1": (-1, 1), "0/255": (0, 255)}
"""The values for silent and firing that a table may use as it stands."""


@dataclass(frozen=True, eq=False)
class Patterns:
    """Patterns as ±1, and how their source wrote them, so that cues and results can follow suit.

    Attributes:
        spins: ``(count, neurons)``, int8. In a cue, 0 is a neuron whose state is unknown.
        names: The names of the files, or "row 1" and so on.
        shape: The shape of one pattern.
        coding: A key of ``CODINGS``.
        level: For a source with grey values, the one above which a neuron fires.
    """

    spins: Tensor
    names: list[str]
    shape: tuple[int, ...]
    coding: str
    level: float | None

    def write(self, firing: Tensor) -> Tensor:
        """Convert ``(count, neurons)`` bools to the source's shape and coding."""
        silent, fires = CODINGS[self.coding]
        return torch.where(firing, fires, silent).view(-1, *self.shape)


def are_images(paths: Sequence[StrPath]) -> bool:
    """Return whether the paths name images and folders of them, and not a table."""
    return all(Path(path).is_dir() or Path(path).suffix.lower() in SUFFIXES for path in paths)


def read_patterns(
    paths: Sequence[StrPath], *, size: Size | None = None, level: float | None = None, **table: Any
) -> Patterns:
    """Read patterns to store.

    Args:
        paths: Images and folders of them, or one table with a pattern a row.
        size: The size of the images. By default it is that of the first, shrunk to ``MOST_PIXELS``.
        level: Values above it fire. For images it defaults to halfway between the darkest and the
            brightest pixel of all. Without it, a table must be in one of the ``CODINGS``.
        table: Further arguments of :func:`read_table`.
    """
    if size is not None and not are_images(paths):
        raise ValueError("a size is for images only; a table's patterns keep their own")
    values, names = _read(paths, size, table)
    while values.ndim == 2 and values.shape[1] > 1 and values[:, -1].isnan().all():
        values = values[:, :-1]  # a separator ends each line
    if missing := int(values.isnan().sum()):
        first = names[int(values.isnan().nonzero()[0, 0])]
        raise ValueError(
            f"{paths[0]} lacks {missing} of its {values.numel()} values, the first in {first}; "
            "fill them in, as only cues may have gaps"
        )
    if level is None and are_images(paths):
        level = _middle(values) if values.min() < values.max() else 127.5
    coding = "0/1" if level is not None else _coding_of(values)
    if coding is None:
        raise ValueError(
            f"patterns must be {' or '.join(CODINGS)}, but {paths[0]} has {_span(values)}; convert "
            f"them, or pass --level {_middle(values):g} to make the values above it fire"
        )
    firing = values > (0 if level is None else check_number("level", level))
    return Patterns(2 * firing.flatten(1).char() - 1, names, tuple(values.shape[1:]), coding, level)


def read_cues(paths: Sequence[StrPath], like: Patterns, **table: Any) -> Patterns:
    """Read cues for a memory of the patterns ``like``.

    Images are resized to fit. An empty cell is unknown, and so is a 0 among ±1.
    """
    images, neurons = are_images(paths), math.prod(like.shape)
    if images and len(like.shape) != 2:
        raise ValueError(
            f"this memory holds patterns of shape {like.shape}, not images; give the cues as .npy "
            "or CSV"
        )
    values, names = _read(paths, like.shape if images else None, table)
    if values.ndim == 2 and values[:, neurons:].isnan().all():  # a separator ends each line
        values = values[:, :neurons]
    if values.shape == like.shape:  # one image, not one cue for each of its rows
        values, names = values.unsqueeze(0), names[:1]
    if values[0].numel() != neurons:
        raise ValueError(
            f"each cue must have {neurons} values, like the stored patterns, but {paths[0]} has "
            f"{values[0].numel()} a row"
        )
    values = values.flatten(1)
    known = values[~values.isnan()]
    if images:
        level = like.level if like.level is not None and 0 < like.level < 255 else 127.5
        spins = 2.0 * (values > level) - 1
    elif _only(known, CODINGS[like.coding]):
        spins = 2.0 * (values > 0) - 1
    elif like.coding == "±1" and _only(known, (-1, 0, 1)) and (known < 0).any():
        spins = values
    elif like.level is not None and _coding_of(known) != "±1":
        spins = 2.0 * (values > like.level) - 1
    else:
        silent, fires = CODINGS[like.coding]
        raise ValueError(
            f"cues must be {like.coding}, like the stored patterns, but {paths[0]} has "
            f"{_coding_of(known) or _span(known)}; convert them with "
            f"numpy.where(cues > {_middle(known):g}, {fires}, {silent})"
        )
    return Patterns(
        spins.where(~values.isnan(), 0).char(), names, like.shape, like.coding, like.level
    )


def _read(
    paths: Sequence[StrPath], size: Size | None, table: dict[str, Any]
) -> tuple[Tensor, list[str]]:
    """Return values with a pattern along the first dimension, and the patterns' names."""
    if are_images(paths):
        files = find_images(paths)
        root = Path(paths[0]) if len(paths) == 1 and Path(paths[0]).is_dir() else None
        names = [str(file.relative_to(root) if root else file) for file in files]
        return read_images(files, size or _default_size(files[0]))[:, 0].float(), names
    if len(paths) > 1:
        raise ValueError(f"expected images, folders of images or one table, got {len(paths)} paths")
    values = torch.from_numpy(read_table(paths[0], keep_empty=True, **table).values)
    if values.ndim == 1 or (values.ndim == 2 and values.shape[1] == 1):
        values = values.reshape(1, -1)
    if values.ndim == 0 or values.numel() == 0 or values.isinf().any():
        raise ValueError(f"{paths[0]} must hold rows of finite numbers, one pattern a row")
    if values.ndim > 3:  # a channel of one is no dimension
        values = values.squeeze(tuple(range(1, values.ndim)))
    return values, [f"row {row + 1}" for row in range(len(values))]


def _default_size(file: Path) -> tuple[int, int]:
    height, width = read_scaled([file], None, 1, None).images.shape[2:]
    scale = min(math.sqrt(MOST_PIXELS / (height * width)), 1)
    return max(int(height * scale + 1e-9), 1), max(int(width * scale + 1e-9), 1)


def _coding_of(values: Tensor) -> str | None:
    return next((name for name, pair in CODINGS.items() if _only(values, pair)), None)


def _only(values: Tensor, allowed: tuple[int, ...]) -> bool:
    return bool(torch.isin(values, values.new_tensor(allowed)).all())


def _middle(values: Tensor) -> float:
    return float(values.min() + values.max()) / 2


def _span(values: Tensor) -> str:
    return f"{len(values.unique())} different values, from {values.min():g} to {values.max():g}"
