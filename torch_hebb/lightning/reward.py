"""Learning from right or wrong, under a Trainer."""

import math
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from torch_hebb._checks import check_count
from torch_hebb.lightning.base import Interval, LocalLearning, Network, Scheduler


class RewardLearning(LocalLearning):
    """Trains a network of plastic layers on ``(input, target)`` batches from reward alone.

    The network answers once for each sample, and is told only what :meth:`reward` makes of that
    answer. It logs ``val_accuracy`` and ``test_accuracy``: the mean reward on those sets.

    Args:
        network: Any module with plastic layers, or named modules to run one after another.
        update_size: Cut each batch into pieces of this many samples, and update after each. A
            Trainer step costs about a millisecond, so this is the fast way to small batches.
        scheduler: Makes a torch scheduler for the optimizer, whose ``lr`` multiplies every rate.
        scheduler_interval: Whether the scheduler advances at each epoch or at each step.
    """

    def __init__(
        self,
        network: Network,
        *,
        update_size: int | None = None,
        scheduler: Scheduler | None = None,
        scheduler_interval: Interval = "epoch",
    ) -> None:
        super().__init__(network, scheduler=scheduler, scheduler_interval=scheduler_interval)
        self.update_size = None if update_size is None else check_count("update_size", update_size)

    def reward(self, output: Tensor, target: Tensor) -> Tensor:
        """One reward in [0, 1] for each sample. Override it for a task of your own.

        A target is a class index, to be matched by the greatest output, or a whole pattern.
        """
        if target.shape == output.shape:
            return (output == target).all(-1)
        if target.shape != output.shape[:-1]:
            raise ValueError(
                f"expected targets of shape {tuple(output.shape[:-1])} for classes, or "
                f"{tuple(output.shape)} for patterns, got {tuple(target.shape)}"
            )
        if target.numel() and not 0 <= target.min() <= target.max() < output.shape[-1]:
            raise ValueError(
                f"the classes run from {target.min()} to {target.max()}, but the network has "
                f"{output.shape[-1]} outputs; give it one for each class, counted from 0"
            )
        return output.argmax(-1) == target

    @torch.no_grad()
    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> dict[str, Any]:
        inputs, targets = batch
        optimizer, rewards = self.local_optimizer, []
        for index, piece in enumerate(self._pieces(len(inputs))):
            if index:  # the last piece is left to the Trainer's own step
                optimizer.apply()
            rewards.append(self.reward(self(inputs[piece]), targets[piece]))
            optimizer.collect(rewards[-1])
        return self.step_output(torch.cat(rewards))

    def _pieces(self, samples: int) -> list[slice]:
        if (size := self.update_size) is None:
            return [slice(None)]
        if (
            self.trainer.world_size > 1
        ):  # each update is a collective call, so the counts must agree
            count = torch.tensor(samples, device=self.device)
            samples = int(self.trainer.strategy.reduce(count, reduce_op="max"))
        return [slice(i * size, (i + 1) * size) for i in range(max(math.ceil(samples / size), 1))]

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self._score("val_accuracy", *batch)

    def test_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self._score("test_accuracy", *batch)

    def _score(self, name: str, inputs: Tensor, targets: Tensor) -> None:
        reward = self.reward(self(inputs), targets).float()
        mean = reward.sum() / max(reward.numel(), 1)
        self.log(name, mean, batch_size=reward.numel(), prog_bar=True, sync_dist=True)


class RewardLearner(RewardLearning, pl.LightningModule):
    __doc__ = RewardLearning.__doc__
