"""The baseline: a small convolutional network that is given the labels and their gradients."""

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn


class Backprop(pl.LightningModule):
    """Two convolutions and two linear layers for 28×28 grey images, trained by Adam."""

    def __init__(self, rate: float = 0.005) -> None:
        super().__init__()
        self.rate = rate
        self.network = nn.Sequential(
            nn.Conv2d(1, 16, 5),
            nn.MaxPool2d(2),
            nn.ReLU(),
            nn.Conv2d(16, 32, 3),
            nn.MaxPool2d(2),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(32 * 5 * 5, 128),
            nn.ReLU(),
            nn.Linear(128, 10),
        ).to(memory_format=torch.channels_last)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        images, labels = batch
        return nn.functional.cross_entropy(self.network(images), labels)

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        self._score("val_accuracy", *batch)

    def test_step(self, batch: tuple[Tensor, Tensor]) -> None:
        self._score("test_accuracy", *batch)

    def _score(self, name: str, images: Tensor, labels: Tensor) -> None:
        right = self.network(images).argmax(1) == labels
        self.log(name, right.float().mean(), batch_size=len(labels))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters())
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, self.rate, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
