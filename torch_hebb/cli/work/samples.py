"""New inputs for a trained network, prepared as those of its training were."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_hebb.cli.arguments.tables import table_options
from torch_hebb.cli.work.trained import TrainedRun
from torch_hebb.data import find_images, load_digits, read_table
from torch_hebb.data.image_files import SUFFIXES
from torch_hebb.data.images import on_one_scale, read_pictures
from torch_hebb.lightning import Digits, TaskLearner


class Samples(NamedTuple):
    """A batch of inputs, and where each is from: an image's file, or a row's file and line."""

    inputs: Tensor
    places: list[tuple[Any, ...]]


def read_samples(run: TrainedRun, args: argparse.Namespace) -> Iterator[Samples]:
    """Yield the samples in the files that the command names."""
    options, digits = table_options(args), run.data_class is Digits
    pictures = all(path.is_dir() or path.suffix.lower() in SUFFIXES for path in args.inputs)
    shape, value_range = ((1, 8, 8), None) if digits and pictures else run.images
    if shape:
        if given := [name for name, value in options.items() if value is not None]:
            raise ValueError(f"--{given[0]} is for tables, and this network takes images")
        images = _images(args.inputs, shape, value_range, invert=args.invert)
        yield images._replace(inputs=images.inputs.flatten(1) + _blank(run)) if digits else images
        return
    if args.invert or pictures:
        raise ValueError(
            "this network has not learnt from images; give it a table, and no --invert"
        )
    for path in args.inputs:
        if (encoder := run.encoder) is None:
            yield _numbers(run, path, options)
            continue
        if options["index"] is not None:
            raise ValueError("--index does not apply, as this network finds its columns by name")
        values, lines = encoder.read_with_lines(
            path, **{k: options[k] for k in options if k != "index"}
        )
        yield Samples(values, [(str(path), line) for line in lines])


def _images(paths: list[Path], shape: Any, known: Any, *, invert: bool) -> Samples:
    files, (channels, *size) = find_images(paths), shape
    pictures = read_pictures(files, size, channels)
    images, value_range = on_one_scale(pictures, known)
    if value_range is not None and known is None:
        print("Scaled the deep images from {:g} to {:g}.".format(*value_range), file=sys.stderr)
    places = [(picture.named(files),) for picture in pictures]
    return Samples((255 - images if invert else images) / 255, places)


def _numbers(run: TrainedRun, path: Path, options: dict[str, Any]) -> Samples:
    """Read a table whose columns are the network's inputs in their order."""
    table = read_table(path, keep_empty=True, **options)
    values, lines = torch.from_numpy(table.values).float(), table.lines
    if run.data_class is Digits and values.shape[-2:] == (8, 8):
        values, lines = values.reshape(-1, 64), None
    if values.ndim == 1 or (values.ndim == 2 and isinstance(run.model, TaskLearner)):
        values, lines = values[None], None  # one sample, or the steps of one trial
    lines = np.arange(1, len(values) + 1) if lines is None else lines
    if len(gaps := values.isnan().flatten(1).any(1).nonzero()):
        raise ValueError(f"{path}: line {lines[int(gaps[0])]} has a missing value; fill it in")
    if (width := _width(run.model)) not in (None, values.shape[-1]):
        raise ValueError(
            f"{path}: expected {width} columns of numbers, one for each input of the network, got "
            f"{values.shape[-1]}; leave out any column of labels"
        )
    if run.data_class is Digits and values.abs().max() > 1:
        if values.min() < 0 or values.max() > 16:
            raise ValueError(f"{path}: expected pixels from 0 to 16, or as load_digits gives them")
        print(f"Took the values of {path} for pixels from 0 to 16.", file=sys.stderr)
        values = values / 16 + _blank(run)
    return Samples(values, [(str(path), line) for line in lines.tolist()])


def _width(model: nn.Module) -> int | None:
    """Return the number of inputs, if the network's first module states it."""
    first = getattr(model, "network", model)
    while isinstance(first, nn.Sequential) and len(first):
        first = first[0]
    return getattr(first, "in_features", getattr(first, "input_size", None))


def _blank(run: TrainedRun) -> Tensor:
    """Return an empty picture as the run's digits were centred. Each pixel is empty in some."""
    splits = load_digits(run.data_arguments.get("split_seed", 0))
    return torch.cat([pixels for pixels, _ in splits.values()]).amin(0)
