"""Data that is held as tensors, batched without a DataLoader's cost for each sample."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hebb._checks import check_count

from .framework import LightningDataModule, pl

EVALUATION_BATCH = 256


class Batches:
    """Batches of aligned tensors, for a Trainer.

    The order depends only on ``seed`` and the epoch, and the position is saved in checkpoints, so a
    resumed run sees what an unbroken one would, even in the middle of an epoch. Several processes
    split each batch of ``batch_size × processes`` between them, and no sample is repeated to even
    out the last one.

    Args:
        tensors: One row a sample in each.
        batch_size: For each process.
        trainer: Tells the epoch and the rank; None for a plain loop.
        seed: Of the shuffle; None keeps the given order.
    """

    def __init__(
        self,
        tensors: Sequence[Tensor],
        batch_size: int,
        trainer: pl.Trainer | None,
        seed: int | None = None,
    ) -> None:
        self.tensors, self.trainer, self.seed = tensors, trainer, seed
        self._rank, self._ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        self._size = check_count("batch_size", batch_size) * self._ranks
        self._epoch, self._position, self._resumed = -1, 0, False

    def __len__(self) -> int:
        return math.ceil(len(self.tensors[0]) / self._size)

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        epoch = self.trainer.current_epoch if self.trainer else self._epoch + 1
        start = self._position if self._resumed and epoch == self._epoch else 0
        self._epoch, self._resumed = epoch, False
        order = torch.arange(len(self.tensors[0]))
        if self.seed is not None:
            order = torch.randperm(
                len(order), generator=torch.Generator().manual_seed(self.seed + epoch)
            )
        for index in range(start, len(self)):
            rows = order[index * self._size : (index + 1) * self._size][self._rank :: self._ranks]
            self._position = index + 1
            yield tuple(tensor[rows] for tensor in self.tensors)

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed, "epoch": self._epoch, "position": self._position}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.seed, self._epoch, self._position = state["seed"], state["epoch"], state["position"]
        self._resumed = True


class TensorSplits(LightningDataModule):
    """Serves the ``"train"``, ``"val"`` and ``"test"`` tensors that :meth:`load` returns.

    Args:
        batch_size: Of training, for each process.
        seed: Of the shuffle. By default it is drawn from torch's global generator.
    """

    def __init__(self, batch_size: int, seed: int | None = None) -> None:
        super().__init__()
        self.batch_size = check_count("batch_size", batch_size)
        self.seed = int(torch.randint(2**31, ())) if seed is None else seed
        self.splits: dict[str, tuple[Tensor, ...]] = {}

    def load(self) -> dict[str, tuple[Tensor, ...]]:
        """The tensors of each split. It is called once."""
        raise NotImplementedError

    def setup(self, stage: str | None = None) -> None:
        self.splits = self.splits or self.load()

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed}  # Lightning restores a loader's state only within an epoch

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seed = state_dict["seed"]

    def train_dataloader(self) -> Batches:
        if self.trainer is not None:
            self.seed = self.trainer.strategy.broadcast(self.seed)
        return Batches(self.splits["train"], self.batch_size, self.trainer, self.seed)

    def val_dataloader(self) -> Batches:
        return Batches(self.splits["val"], EVALUATION_BATCH, self.trainer)

    def test_dataloader(self) -> Batches:
        return Batches(self.splits["test"], EVALUATION_BATCH, self.trainer)
