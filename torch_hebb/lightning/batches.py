"""Making batches from tensors, and taking the batches of any loader apart."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hebb._checks import check_count

from .framework import pl

Transform = Callable[[Tensor, Tensor], Tensor]
"""Changes a batch of inputs, given one random integer for each sample."""


class Batches:
    """Batches of aligned tensors, without a DataLoader's cost for each sample.

    The order depends only on ``seed`` and the epoch. Several processes split each batch of
    ``batch_size × processes`` between them, and no sample is repeated to even out the last one.

    Args:
        tensors: Tensors that each have one row for each sample.
        batch_size: The number of samples that each process gets in a batch.
        trainer: Tells the epoch and the rank. It is None in a plain loop.
        seed: Seeds the shuffle and the transform. With None, the given order is kept.
        transform: Changes the rows of the first tensor at random, anew in each epoch.
    """

    transform: Transform | None = None

    def __init__(
        self,
        tensors: Sequence[Tensor],
        batch_size: int,
        trainer: pl.Trainer | None,
        seed: int | None = None,
        transform: Transform | None = None,
    ) -> None:
        self.tensors, self.trainer, self.seed, self.transform = tensors, trainer, seed, transform
        self._rank, self._ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        self._size = check_count("batch_size", batch_size) * self._ranks
        self._epoch = -1

    def __len__(self) -> int:
        return math.ceil(len(self.tensors[0]) / self._size)

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        epoch = self._epoch = self.trainer.current_epoch if self.trainer else self._epoch + 1
        count, generator = len(self.tensors[0]), torch.Generator()
        generator.manual_seed((self.seed or 0) + epoch)
        order = torch.randperm(count, generator=generator)
        draws = torch.randint(2**31, (count,), generator=generator)
        if self.seed is None:
            order = torch.arange(count)
        for index in range(len(self)):
            rows = order[index * self._size : (index + 1) * self._size][self._rank :: self._ranks]
            inputs, *others = (tensor[rows] for tensor in self.tensors)
            yield (self.transform(inputs, draws[rows]) if self.transform else inputs, *others)


def split_batch(batch: Any, *, targets: bool = True) -> tuple[Tensor, Tensor | None]:
    """The inputs of one loader's batch, and its targets if it has any and they are wanted."""
    if isinstance(batch, Tensor):
        return batch, None
    if isinstance(batch, tuple | list) and batch:
        if len(batch) == 1 or not targets:
            return batch[0], None
        if len(batch) == 2:
            return batch[0], batch[1]
    found = f" of {len(batch)} items" if isinstance(batch, tuple | list | Mapping) else ""
    raise TypeError(
        f"expected a batch of inputs or of (inputs, targets), got a {type(batch).__name__}{found}; "
        "give the DataLoader a collate_fn that returns one of those"
    )


def loaders_in(source: Any) -> list[Any]:
    """The loaders in a list or dict that Lightning runs side by side; none for a lone loader."""
    if not isinstance(source, tuple | list | dict):
        return []
    members = list(source.values() if isinstance(source, dict) else source)
    # A plain list of batches is a loader itself.
    return [] if any(isinstance(each, Tensor | tuple | list) for each in members) else members
