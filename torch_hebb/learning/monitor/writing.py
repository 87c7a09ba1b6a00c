"""Curves and histograms, at a cost that does not grow with the layer."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

HISTOGRAM_VALUES = 10_000
"""The size of a sample."""


def write_curves(writer: "SummaryWriter", values: Mapping[str, float], step: int) -> None:
    """Write a point of each curve."""
    from tensorboard.compat.proto.summary_pb2 import Summary
    from torch.utils.tensorboard import SummaryWriter

    if type(writer) is SummaryWriter and writer.file_writer is not None:
        # One event for all: each costs as much as a step of a small layer.
        points = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        writer.file_writer.add_summary(Summary(value=points), step)
    else:
        for tag, value in values.items():
            writer.add_scalar(tag, value, step)


def write_histogram(writer: "SummaryWriter", tag: str, values: Tensor, step: int) -> None:
    """Write the histogram of the finite values, if there are any."""
    values = values.flatten().cpu().double()
    if not values.sum().isfinite():
        values = values[values.isfinite()]
    if len(values):  # TensorBoard raises on an empty histogram
        least, most = (float(each) for each in values.aminmax())
        counts, edges = torch.histogram(values, bins=40, range=(least, most))
        writer.add_histogram_raw(
            tag,
            min=least,
            max=most,
            num=len(values),
            sum=float(values.sum()),
            sum_squares=float(values.dot(values)),
            bucket_limits=edges.tolist(),
            bucket_counts=[0, *counts.tolist()],
            global_step=step,
        )


def sample(values: Tensor) -> Tensor:
    """Return at most ``HISTOGRAM_VALUES`` entries of a tensor, the same ones each time."""
    flat = values.flatten()
    return flat if len(flat) <= HISTOGRAM_VALUES else flat[_places(len(flat))]


@functools.lru_cache(maxsize=64)
def _places(length: int) -> Tensor:
    # A regular stride could fall on one column; a generator of its own leaves the run unchanged.
    generator = torch.Generator().manual_seed(0)
    return torch.randint(length, (HISTOGRAM_VALUES,), generator=generator, device="cpu").sort()[0]
