"""The work of the ``predict`` command."""

import argparse
from collections.abc import Iterator

import torch

from torch_hebb import _files
from torch_hebb._terminal import printable
from torch_hebb.cli.work.samples import Samples, read_samples
from torch_hebb.cli.work.trained import TrainedRun
from torch_hebb.data import write_table
from torch_hebb.lightning import RewardLearner, TaskLearner, TrialAndErrorLearner
from torch_hebb.lightning.trials import PairData

BATCH_VALUES = 2**16


def predict(args: argparse.Namespace) -> None:
    """Print the label of each image, row or trial, or write them as CSV."""
    if args.out is not None:
        _files.refuse_overwrite(args.out)
    run = TrainedRun(args.checkpoint, args.config)
    model = run.model
    ours = type(model).__module__.startswith("torch_hebb.")
    if ours and not isinstance(model, RewardLearner | TaskLearner | TrialAndErrorLearner):
        raise ValueError(
            f"expected the checkpoint of a classifier, but {args.checkpoint} holds a "
            f"{type(model).__name__}; to test that, use evaluate"
        )
    parts = list(read_samples(run, args))
    rows = [
        (*place, label)
        for part in parts
        for place, label in zip(part.places, _labels(run, part), strict=True)
    ]
    images = len(rows[0]) == 2
    if args.out is not None:
        write_table(
            args.out, rows, header=["file", "class"] if images else ["file", "line", "class"]
        )
    else:
        for row in rows:
            print(*map(printable, row if images else row[-1:]), sep="\t")


def _labels(run: TrainedRun, samples: Samples) -> Iterator[str]:
    inputs, classes, encoder = samples.inputs, run.classes, run.encoder
    width = inputs[0].numel() if encoder is None else encoder.width
    with torch.no_grad(), run.running():
        batches = inputs.split(max(BATCH_VALUES // max(width, 1), 1))
        outputs = torch.cat([run.model(encoder(each) if encoder else each) for each in batches])
    if outputs.ndim != 2:
        raise ValueError(
            f"expected one answer a sample, got outputs of shape {tuple(outputs.shape)}"
        )
    on_pairs = run.data_class is not None and issubclass(run.data_class, PairData)
    if on_pairs or isinstance(run.model, TrialAndErrorLearner):  # the answer is a whole pattern
        return (" ".join(f"{value:g}" for value in row) for row in outputs.tolist())
    return (classes[n] if n < len(classes) else str(n) for n in outputs.argmax(1).tolist())
