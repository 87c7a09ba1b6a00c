"""The LightningModule whose ``training_step`` returns a reward."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from torch_hebb import _files
from torch_hebb._stored import VERSION_KEY, Pickled, migrate
from torch_hebb.learning.optimizer import LocalOptimizer

from .averaging import AVERAGING, SafeAveraging
from .batches import loaders_in, split_batch
from .framework import LightningModule, pl
from .resume import ExactResume
from .scores import ACCURACY, Scores
from .steps import RewardedSteps

Network = nn.Module | dict[str, nn.Module]
Scheduler = Callable[[Optimizer], LRScheduler]
Interval = Literal["epoch", "step"]


def as_module(network: Network) -> nn.Module:
    """A module as it is, or named modules as a sequence."""
    return nn.Sequential(OrderedDict(network)) if isinstance(network, dict) else network


class PlasticModule(Pickled, LightningModule):  # type: ignore[misc]
    """A LightningModule whose plastic layers learn from what ``training_step`` returns.

    Return the reward, as :func:`~torch_hebb.reinforce` takes it, or a dict with a ``"reward"`` or a
    signed ``"signal"``. Unsupervised rules need neither. If the step has called
    ``local_optimizer.collect`` itself, or optimizes manually, the reward only goes to the monitor.

    Args:
        network: What ``forward`` runs: any module, or named modules to run one after another.
            Layers in any other attribute learn too.
        anneal: Whether the rates fall linearly to zero over the run, in place of a scheduler.
        scheduler: Makes a torch scheduler for the optimizer, whose ``lr`` multiplies every rate.
        scheduler_interval: Whether the scheduler advances at each epoch or at each step.

    Attributes:
        sequential: Whether each update depends on the one before, so that ``training_step`` makes
            them itself. Several processes, accumulated batches and averaging are then refused.
    """

    sequential = False

    def __init__(
        self,
        network: Network | None = None,
        *,
        anneal: bool = False,
        scheduler: Scheduler | None = None,
        scheduler_interval: Interval = "epoch",
    ) -> None:
        super().__init__()
        if anneal and scheduler is not None:
            raise ValueError("give either anneal=True or a scheduler: both set the same rates")
        if network is not None:
            self.network = as_module(network)
        self._scheduler = self._falling if anneal else scheduler
        self._scheduler_interval = "step" if anneal else scheduler_interval
        # DDP refuses a module that has no trainable parameter. This one has no elements.
        self.anchor = nn.Parameter(torch.empty(0))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "trainer" and isinstance(value, pl.Trainer):
            _equip(value)  # here and not in a hook, which a subclass would override

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        return self(split_batch(batch, targets=False)[0])

    def unpack(self, batch: Any, *, targets: bool = True) -> tuple[Tensor, Tensor | None]:
        """The inputs of a batch, and its targets or None. Several training loaders are joined."""
        pairs = [split_batch(each, targets=targets) for each in self._loader_batches(batch)]
        if len(pairs) == 1:
            return pairs[0]
        wanted = [target for _, target in pairs if target is not None]
        if 0 < len(wanted) < len(pairs):
            raise ValueError(
                "some training loaders give targets and some do not; train on them one after "
                "the other"
            )
        return torch.cat([inputs for inputs, _ in pairs]), torch.cat(wanted) if wanted else None

    def _loader_batches(self, batch: Any) -> list[Any]:
        """The batch of each training loader that has one left, or else the batch itself."""
        if not (self.trainer.training and loaders_in(self.trainer.train_dataloader)):
            return [batch]
        return [k for k in (batch.values() if isinstance(batch, dict) else batch) if k is not None]

    @property
    def _datamodule(self) -> Any:
        """The Trainer's data module, or None."""
        try:
            return getattr(self.trainer, "datamodule", None)
        except RuntimeError:  # there is no Trainer
            return None

    @property
    def _evaluated_split(self) -> str:
        """How the names of an evaluation's scores begin, and those of its pictures end."""
        return "test" if self.trainer.testing else "val"

    def log_mean(self, name: str, values: Tensor, *, prog_bar: bool = False) -> None:
        """Log the mean of per-sample values over a loader, however batches and processes split."""
        mean = values.float().sum() / max(values.numel(), 1)
        # Lightning averages these weights over the processes as integers, which must come out even.
        weight = values.numel() * self.trainer.world_size
        self.log(name, mean, batch_size=weight, prog_bar=prog_bar, sync_dist=True)

    @property
    def local_optimizer(self) -> LocalOptimizer:
        """The optimizer itself, without the wrapper that would count its calls as steps."""
        optimizer = self.trainer.optimizers[0]
        if not isinstance(optimizer, LocalOptimizer):
            raise TypeError(
                f"local learning needs its LocalOptimizer, got {type(optimizer).__name__}; with "
                "LightningCLI, pass auto_configure_optimizers=False"
            )
        return optimizer

    def configure_optimizers(self) -> Any:
        optimizer = LocalOptimizer(self)
        if self._scheduler is None:
            return optimizer
        scheduler = self._scheduler(optimizer)
        settings: dict[str, Any] = {"scheduler": scheduler, "interval": self._scheduler_interval}
        if isinstance(scheduler, ReduceLROnPlateau) and self.automatic_optimization:
            settings |= {"monitor": getattr(scheduler, "monitor", ACCURACY), "interval": "epoch"}
        return {"optimizer": optimizer, "lr_scheduler": settings}

    def _falling(self, optimizer: Optimizer) -> LambdaLR:
        """Make the rates fall linearly to zero over the steps of the run, if they are known."""

        def factor(step: int) -> float:
            steps = self.trainer.estimated_stepping_batches if step else 0
            return max(1 - step / steps, 0) if steps > 0 else 1

        return LambdaLR(optimizer, factor)

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Serve ``manual_backward`` alone: no rule uses a gradient."""
        if not self.automatic_optimization:
            super().backward(loss, *args, **kwargs)

    def optimizer_zero_grad(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing: there are no gradients, and what was collected is for the coming step."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(_files.stamp("checkpoint"))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if _files.KIND_KEY in checkpoint:  # a subclass may have saved without this class's hook
            _files.check_stamp(checkpoint, "checkpoint", "this checkpoint")
            checkpoint.update(migrate("checkpoint", checkpoint, checkpoint[VERSION_KEY]))


def _equip(trainer: Any) -> None:
    """Give a Trainer our callbacks, ahead of those that average the weights or save them."""
    callbacks = trainer.callbacks
    if not any(isinstance(each, RewardedSteps) for each in callbacks):
        later = [isinstance(each, (*AVERAGING, pl.callbacks.Checkpoint)) for each in callbacks]
        place = [*later, True].index(True)
        callbacks[place:place] = RewardedSteps(), Scores(), SafeAveraging(), ExactResume()
