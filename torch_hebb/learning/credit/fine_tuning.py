"""How a pretrained model is kept from losing what it knows to a noisy reward."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import nn

PRETRAINED_STEP = 0.2
"""What a pretrained layer takes of the normalized step that it would otherwise have."""

NEW_HEAD_STEP = 2.0
"""The normalized steps that a new output layer takes, at any depth, above layers that take that."""

BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm

KEEPS_STATISTICS = "keeps_statistics"
"""The attribute of a batch norm that is to use its running statistics in a credit scheme."""


@contextmanager
def kept_statistics(norms: Iterable[nn.Module]) -> Iterator[None]:
    """Run the marked norms as in evaluation mode, as the layers above them have come to expect."""
    marked = [each for each in norms if each.training and vars(each).get(KEEPS_STATISTICS)]
    for norm in marked:
        norm.training = False
    try:
        yield
    finally:
        for norm in marked:
            norm.training = True
