"""Patterns and cues for a memory, from images or from tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_hebb._checks import check_number
from torch_hebb._files import StrPath
from torch_hebb.data.deep_images import ValueRange, most_hot_pixels
from torch_hebb.data.frames import frames_of_file
from torch_hebb.data.image_files import are_images, find_images
from torch_hebb.data.images import Size, on_one_scale, read_pictures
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
        value_range: For images of more than 8 bits, the raw values that became 0 and 255.
        columns: The names of the neurons, if a table gave any.
    """

    spins: Tensor
    names: list[str]
    shape: tuple[int, ...]
    coding: str
    level: float | None
    value_range: ValueRange | None = None
    columns: Sequence[str] = ()

    def write(self, firing: Tensor) -> Tensor:
        """Convert ``(count, neurons)`` bools to the source's shape and coding."""
        silent, fires = CODINGS[self.coding]
        return torch.where(firing, fires, silent).view(-1, *self.shape)


def read_patterns(
    paths: Sequence[StrPath], *, size: Size | None = None, level: float | None = None, **table: Any
) -> Patterns:
    """Read patterns to store.

    Args:
        paths: Images and folders of them, or one table with a pattern a row.
        size: The size of the images. By default it is that of the first, shrunk to ``MOST_PIXELS``.
        level: Values above it fire. For images it lies between 0 and 255, and defaults to halfway
            between the darkest and the brightest pixel of all, but for hot pixels. Without it,
            a table must be in one of the ``CODINGS``.
        table: Further arguments of :func:`read_table`.
    """
    if size is not None and not are_images(paths):
        raise ValueError("a size is for images only; a table's patterns keep their own")
    values, names, value_range, columns = _read(paths, size, None, table)
    while values.ndim == 2 and values.shape[1] > 1 and values[:, -1].isnan().all():
        values = values[:, :-1]  # a separator ends each line
    if missing := int(values.isnan().sum()):
        first = names[int(values.isnan().nonzero()[0, 0])]
        raise ValueError(
            f"{paths[0]} lacks {missing} of its {values.numel()} values, the first in {first}; "
            "fill them in, as only cues may have gaps"
        )
    if level is None and are_images(paths):
        level = _level_of(values.flatten(1))
    elif level is not None and not values.min() <= check_number("level", level) < values.max():
        raise ValueError(
            f"with a level of {level:g} every neuron would be alike, as {paths[0]} has "
            f"{_span(values)}; choose a --level between them"
        )
    coding = "0/1" if level is not None else _coding_of(values)
    if coding is None:
        raise ValueError(
            f"patterns must be {' or '.join(CODINGS)}, but {paths[0]} has {_span(values)}; convert "
            f"them, or pass --level {_middle(values):g} to make the values above it fire"
        )
    firing = values > (0 if level is None else level)
    spins = 2 * firing.flatten(1).char() - 1
    return Patterns(spins, names, tuple(values.shape[1:]), coding, level, value_range, columns)


def read_cues(paths: Sequence[StrPath], like: Patterns, **table: Any) -> Patterns:
    """Read cues for a memory of the patterns ``like``.

    Images are resized to fit. An empty cell is unknown, and so is a 0 among ±1.
    """
    images, neurons = are_images(paths), math.prod(like.shape)
    if images and len(like.shape) != 2:
        raise ValueError(f"this memory holds no images; give a table of {neurons} values a cue")
    values, names, _, columns = _read(paths, like.shape, like, table)
    places = {name: place for place, name in enumerate(columns)}
    if len(places) > 1 and places.keys() == {*like.columns}:
        values = values[:, [places[name] for name in like.columns]]
    if values.ndim == 2 and values[:, neurons:].isnan().all():  # a separator ends each line
        values = values[:, :neurons]
    if values.shape == like.shape:  # one image, not one cue for each of its rows
        values, names = values.unsqueeze(0), names[:1]
    if values[0].numel() != neurons:
        raise ValueError(f"each cue must have {neurons} values, but has {values[0].numel()}")
    values = values.flatten(1)
    known = values[~values.isnan()]
    if images:
        level = like.level if like.level is not None and 0 < like.level < 255 else 127.5
    elif like.coding == "±1" and _only(known, (-1, 0, 1)) and (known < 0).any():
        level, values = 0.0, values.where(values != 0, torch.nan)
    elif _only(known, CODINGS[like.coding]):
        level = 0.0
    elif like.level is not None and _coding_of(known) != "±1":
        level = like.level
    else:
        silent, fires = CODINGS[like.coding]
        raise ValueError(
            f"cues must be {like.coding}, like the stored patterns, but {paths[0]} has "
            f"{_coding_of(known) or _span(known)}; convert them with "
            f"numpy.where(cues > {_middle(known):g}, {fires}, {silent})"
        )
    return replace(like, spins=(values > level).char() - (values <= level).char(), names=names)


def _read(
    paths: Sequence[StrPath], size: Size | None, like: Patterns | None, table: dict[str, Any]
) -> tuple[Tensor, list[str], ValueRange | None, list[str]]:
    """Return values with a pattern along the first dimension, their names, scale and columns."""
    if are_images(paths):
        files, known = find_images(paths), like.value_range if like else None
        pictures = read_pictures(files, size or _default_size(files[0]), 1)
        if len(paths) == 1 and Path(paths[0]).is_dir():
            files = [file.relative_to(paths[0]) for file in files]
        images, scale = on_one_scale(pictures, known, may_guess=like is None)
        return images[:, 0].float(), [picture.named(files) for picture in pictures], scale, []
    if len(paths) > 1:
        raise ValueError(f"expected images, folders of images or one table, got {len(paths)} paths")
    found = read_table(paths[0], keep_empty=True, **table)
    values = torch.from_numpy(found.values)
    if values.ndim == 1 or (values.ndim == 2 and values.shape[1] == 1):
        values = values.reshape(1, -1)
    if values.ndim > 3:  # a channel of one is no dimension
        values = values.squeeze(tuple(range(1, values.ndim)))
    return values, [f"row {row + 1}" for row in range(len(values))], None, found.names


def _default_size(file: Path) -> tuple[int, int]:
    height, width = next(frames_of_file(file)).size[::-1]
    scale = min(math.sqrt(MOST_PIXELS / (height * width)), 1)
    return max(int(height * scale + 1e-9), 1), max(int(width * scale + 1e-9), 1)


def _level_of(images: Tensor) -> float:
    """Halfway between dark and bright, leaving out a few pixels that lie far from all others."""
    darkest, brightest = images.amin(0).sort().values, images.amax(0).sort(descending=True).values
    few = most_hot_pixels(images.shape[1])
    span = brightest[few] - darkest[few]
    if span <= 0:  # on a blank ground, the few pixels are the picture
        return _middle(images) if darkest[0] < brightest[0] else 127.5
    near = (images >= darkest[few] - span / 2) & (images <= brightest[few] + span / 2)
    return _middle(images[near])


def _coding_of(values: Tensor) -> str | None:
    return next((name for name, pair in CODINGS.items() if _only(values, pair)), None)


def _only(values: Tensor, allowed: tuple[int, ...]) -> bool:
    return bool(torch.isin(values, values.new_tensor(allowed)).all())


def _middle(values: Tensor) -> float:
    return float(values.min() + values.max()) / 2


def _span(values: Tensor) -> str:
    return f"{len(values.unique())} different values, from {values.min():g} to {values.max():g}"
