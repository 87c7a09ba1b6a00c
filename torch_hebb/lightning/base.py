"""What every LightningModule here needs in order to train without gradients."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torch_hebb import _files
from torch_hebb.learning.optimizer import LocalOptimizer

from .framework import LightningModule

Network = nn.Module | dict[str, nn.Module]
Scheduler = Callable[[Optimizer], LRScheduler]
Interval = Literal["epoch", "step"]


class LocalLearner(LightningModule):
    """Automatic optimisation with a :class:`LocalOptimizer` and no backward pass.

    A subclass writes ``training_step``, and returns ``self.step_output()`` from it.

    Args:
        network: Any module with plastic layers, or named modules to run one after another.
        scheduler: Makes a torch scheduler for the optimizer, whose ``lr`` multiplies every rate.
        scheduler_interval: Whether the scheduler advances at each epoch or at each step.
    """

    def __init__(
        self,
        network: Network,
        *,
        scheduler: Scheduler | None = None,
        scheduler_interval: Interval = "epoch",
    ) -> None:
        super().__init__()
        self.network = nn.Sequential(OrderedDict(network)) if isinstance(network, dict) else network
        self._scheduler, self._scheduler_interval = scheduler, scheduler_interval
        # DDP refuses a module that has no trainable parameter. This one has no elements.
        self.anchor = nn.Parameter(torch.empty(0))

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def configure_optimizers(self) -> Any:
        optimizer = LocalOptimizer(self.network)
        if self._scheduler is None:
            return optimizer
        scheduler = self._scheduler(optimizer)
        settings: dict[str, Any] = {"scheduler": scheduler, "interval": self._scheduler_interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            settings["monitor"] = getattr(scheduler, "monitor", "val_accuracy")
        return {"optimizer": optimizer, "lr_scheduler": settings}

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

    def step_output(self, reward: Tensor | None = None) -> dict[str, Any]:
        """What ``training_step`` returns: the loss that Lightning asks for, and the reward."""
        return {"loss": self.anchor.new_zeros(()), "reward": reward}

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Do nothing: no rule uses a gradient."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(_files.stamp("checkpoint"))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _files.check_stamp(checkpoint, "checkpoint", "this checkpoint")
