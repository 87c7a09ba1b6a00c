"""The base of the data modules that hold their splits as tensors."""

from typing import Any

import torch
from torch import Tensor

from torch_hebb._checks import check_count

from .batches import Batches, Transform
from .framework import LightningDataModule

EVALUATION_BATCH = 256


class TensorSplits(LightningDataModule):
    """Serves the ``"train"``, ``"val"`` and ``"test"`` tensors that :meth:`load` returns.

    ``Trainer.predict`` gets the test split.

    Args:
        batch_size: The number of training samples that each process gets in a batch.
        seed: Seeds the shuffle. By default it is drawn from torch's global generator.

    Attributes:
        transform: Changes the training inputs at random; or None.
        restores_reading: Whether a checkpoint says how the files are to be read.
    """

    transform: Transform | None = None
    restores_reading = False

    def __init__(self, batch_size: int, seed: int | None = None) -> None:
        super().__init__()
        self.batch_size = check_count("batch_size", batch_size)
        self.seed = int(torch.randint(2**31, ())) if seed is None else seed
        self.splits: dict[str, tuple[Tensor, ...]] = {}

    def load(self) -> dict[str, tuple[Tensor, ...]]:
        """The tensors of each split. It is called once."""
        raise NotImplementedError

    def setup(self, stage: str | None = None) -> None:
        try:
            self.splits = self.splits or self.load()
        except ValueError:
            # A Trainer loads its checkpoint only after this, and that may settle what is in doubt.
            # Otherwise the error comes again, once the data is asked for.
            if stage is None or self.trainer is None or not self.restores_reading:
                raise

    def _split(self, name: str) -> tuple[Tensor, ...]:
        self.splits = self.splits or self.load()
        return self.splits[name]

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seed = state_dict["seed"]

    def train_dataloader(self) -> Batches:
        if self.trainer is not None:
            self.seed = self.trainer.strategy.broadcast(self.seed)
        train = self._split("train")
        return Batches(train, self.batch_size, self.trainer, self.seed, self.transform)

    def val_dataloader(self) -> Batches:
        return Batches(self._split("val"), EVALUATION_BATCH, self.trainer)

    def test_dataloader(self) -> Batches:
        return Batches(self._split("test"), EVALUATION_BATCH, self.trainer)

    def predict_dataloader(self) -> Batches:
        return self.test_dataloader()
