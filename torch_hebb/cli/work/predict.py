"""The work of the ``predict`` command."""

import argparse
import sys

import torch

from torch_hebb import _files
from torch_hebb.cli.work.trained import TrainedRun
from torch_hebb.data import find_images, write_table
from torch_hebb.data.images import read_scaled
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
            f"but {args.checkpoint} holds a {type(model).__name__}; to test that, use evaluate"
        )

    channels, *size = model.image_shape
    images, value_range = read_scaled(files, size, channels, model.value_range)
    if value_range is not None and model.value_range is None:
        print("Scaled the deep images from {:g} to {:g}.".format(*value_range), file=sys.stderr)
    with torch.no_grad(), run.running():
        batches = ((255 - batch if args.invert else batch) / 255 for batch in images.split(BATCH))
        guesses = torch.cat([model(batch).argmax(1) for batch in batches]).tolist()
    rows = [(str(file), model.classes[guess]) for file, guess in zip(files, guesses, strict=True)]
    if args.out is None:
        print(*("\t".join(row) for row in rows), sep="\n")
    else:
        write_table(args.out, rows, header=["file", "class"])
