"""The work of the ``predict`` command: new inputs, prepared as those of training were."""

import argparse
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb import _files
from torch_hebb._terminal import printable
from torch_hebb.cli.arguments import table_options
from torch_hebb.cli.work.trained import TrainedRun
from torch_hebb.data import find_images, read_table, write_table
from torch_hebb.data.image_files import are_images
from torch_hebb.data.images import on_one_scale, read_pictures
from torch_hebb.lightning import Digits, RewardLearner, TaskLearner, TrialAndErrorLearner
from torch_hebb.lightning.trials import PairData

BATCH_VALUES = 2**16

Samples = tuple[Tensor, list[tuple[Any, ...]]]
"""A batch of inputs, and where each is from: an image's file, or a row's file and line."""


def run(args: argparse.Namespace) -> None:
    """Print the label of each image, row or trial, or write them as CSV."""
    if args.out is not None:
        _files.refuse_overwrite(args.out)
    trained = TrainedRun(args.checkpoint, args.config)
    ours = (kind := type(trained.model)).__module__.startswith("torch_hebb.")
    if ours and not issubclass(kind, RewardLearner | TaskLearner | TrialAndErrorLearner):
        raise ValueError(f"expected a classifier, got a {kind.__name__}; to test it, use evaluate")
    rows = [
        (*place, label)
        for inputs, places in _samples(trained, args)
        for place, label in zip(places, _labels(trained, inputs), strict=True)
    ]
    images = len(rows[0]) == 2
    if args.out is not None:
        write_table(args.out, rows, ["file", "class"] if images else ["file", "line", "class"])
    for row in rows if args.out is None else ():
        print(*map(printable, row if images else row[-1:]), sep="\t")


def _labels(trained: TrainedRun, inputs: Tensor) -> Iterator[str]:
    model, classes, encoder = trained.model, trained.classes, trained.encoder
    width = inputs[0].numel() if encoder is None else encoder.width
    with torch.no_grad(), trained.running():
        batches = inputs.split(max(BATCH_VALUES // max(width, 1), 1))
        outputs = torch.cat([model(encoder(each) if encoder else each) for each in batches])
    if outputs.ndim != 2:
        raise ValueError(f"expected one answer a sample, got the shape {tuple(outputs.shape)}")
    if trained.reads(PairData) or isinstance(model, TrialAndErrorLearner):  # it answers a pattern
        return (" ".join(f"{value:g}" for value in row) for row in outputs.tolist())
    return (classes[n] if n < len(classes) else str(n) for n in outputs.argmax(1).tolist())


def _samples(trained: TrainedRun, args: argparse.Namespace) -> Iterator[Samples]:
    """Yield the samples in the files that the command names."""
    options = {name: value for name, value in table_options(args).items() if value is not None}
    digits, pictured = trained.reads(Digits), are_images(args.inputs)
    shape, scale = ((1, 8, 8), None) if digits and pictured else trained.images
    if shape and options:
        raise ValueError(f"--{min(options)} is for tables, and this network takes images")
    if shape:
        pictures = read_pictures(files := find_images(args.inputs), shape[1:], shape[0])
        images, _ = on_one_scale(pictures, args.value_range or scale, may_guess=False)
        images = (255 - images if args.invert else images) / 255
        places = [(picture.named(files),) for picture in pictures]
        yield images.flatten(1) + _blank(trained) if digits else images, places
    elif args.invert or args.value_range or pictured:
        raise ValueError("this network takes tables, and no images or options for them")
    elif trained.encoder is not None and "index" in options:
        raise ValueError("--index does not apply, as this network finds its columns by name")
    for path in () if shape else args.inputs:
        read = trained.encoder.read_with_lines if trained.encoder else partial(_numbers, trained)
        values, lines = read(path, **options)
        yield values, [(str(path), line) for line in lines]


def _numbers(trained: TrainedRun, path: Path, **options: Any) -> tuple[Tensor, list[int]]:
    """Read a table whose columns are the network's inputs in their order, and the line of each."""
    table = read_table(path, keep_empty=True, **options)
    values, first = torch.from_numpy(table.values).float(), getattr(trained.model, "network", None)
    if trained.reads(Digits) and values.shape[-2:] == (8, 8):
        values = values.reshape(-1, 64)
    if values.ndim == 1 or (values.ndim == 2 and isinstance(trained.model, TaskLearner)):
        values = values[None]  # one sample, or the steps of one trial
    are_rows = table.lines is not None and values.shape == table.values.shape
    lines = [*map(int, table.lines if are_rows else range(1, len(values) + 1))]  # type: ignore[arg-type]
    if len(gaps := values.isnan().flatten(1).any(1).nonzero()):
        raise ValueError(f"{path}: line {lines[int(gaps[0])]} has a missing value; fill it in")
    while isinstance(first, nn.Sequential) and len(first):
        first = first[0]
    width = getattr(first, "in_features", getattr(first, "input_size", values.shape[-1]))
    if width != values.shape[-1]:
        raise ValueError(
            f"{path}: expected {width} columns of numbers, one for each input of the network, got "
            f"{values.shape[-1]}; leave out any column of labels"
        )
    if trained.reads(Digits) and values.abs().max() > 1:
        if values.min() < 0 or values.max() > 16:
            raise ValueError(f"{path}: expected pixels from 0 to 16, or as load_digits gives them")
        print(f"Took the values of {path} for pixels from 0 to 16.", file=sys.stderr)
        values = values / 16 + _blank(trained)
    return values, lines


def _blank(trained: TrainedRun) -> Tensor:
    """Return an empty picture as the run's digits were centred. Each pixel is empty in some."""
    return torch.cat([pixels for pixels, _ in trained.data().load().values()]).amin(0)
