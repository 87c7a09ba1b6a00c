"""The work of the ``predict`` command."""

import argparse

import torch

from torch_hebb import _files
from torch_hebb.cli.work.trained import TrainedRun
from torch_hebb.data import find_images, read_images, write_table
from torch_hebb.lightning.images import ImageLearner

BATCH = 16


def label_images(args: argparse.Namespace) -> None:
    if args.out is not None:
        _files.refuse_overwrite(args.out)
    files = find_images(args.images)
    run = TrainedRun(args.checkpoint, args.config)
    model = run.model
    if not (isinstance(model, ImageLearner) and model.classes and model.image_shape):
        raise ValueError(
            f"expected the checkpoint of an ImageLearner, which knows its classes and image size, "
            f"but {args.checkpoint} holds a {type(model).__name__}"
        )

    channels, *size = model.image_shape
    rows = []
    for start in range(0, len(files), BATCH):
        images = read_images(batch := files[start : start + BATCH], size, channels)
        with torch.no_grad(), run.running():
            guesses = model((255 - images if args.invert else images) / 255).argmax(1)
        rows += [(str(file), model.classes[i]) for file, i in zip(batch, guesses, strict=True)]
    if args.out is None:
        print(*("\t".join(row) for row in rows), sep="\n")
    else:
        write_table(args.out, rows, header=["file", "class"])
