"""The monitor as a Trainer callback."""

import warnings
from typing import Any

import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from torch_hebb._checks import check_count
from torch_hebb.learning.monitor import Monitor
from torch_hebb.nn.layer import PlasticLayer

from .framework import Callback, pl

SCORES = "val_accuracy(/.*)?", "return"
"""What the learners log of their progress. With several loaders, Lightning numbers the tags."""


def summary_writer(trainer: pl.Trainer) -> SummaryWriter | None:
    """The writer of the Trainer's TensorBoard logger; None without one, and on other ranks."""
    experiments = [getattr(logger, "experiment", None) for logger in trainer.loggers]
    return next((writer for writer in experiments if isinstance(writer, SummaryWriter)), None)


class MonitorCallback(Callback):
    """Runs a :class:`torch_hebb.Monitor` on the module, into the Trainer's TensorBoard logger.

    Beside any other logger, it writes TensorBoard's files into that logger's folder.

    The reward and a signed signal are read from the entries ``"reward"`` and ``"signal"`` of what
    ``training_step`` returns.

    Args:
        every: The number of optimizer steps between two writes. The first and the last are always
            written.
    """

    def __init__(self, every: int = 100) -> None:
        self.every = check_count("every", every)
        self._monitor: Monitor | None = None
        self._own_writer: SummaryWriter | None = None
        self._step = 0
        self._outputs: list[dict[str, Any]] = []

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._step, self._outputs = trainer.global_step, []
        if not trainer.is_global_zero or getattr(trainer, "fast_dev_run", False):
            return
        if (writer := summary_writer(trainer)) is None and (logger := trainer.logger) is not None:
            folder = logger.log_dir or logger.save_dir or trainer.default_root_dir
            resumed_at = self._step + 1 if self._step else None
            writer = self._own_writer = SummaryWriter(folder, purge_step=resumed_at)
        if writer is not None:
            network = _monitored_part(pl_module)
            self._monitor = Monitor(
                network, writer, every=self.every, start=trainer.global_step, scores=SCORES
            )
        else:
            warnings.warn("nothing is monitored: the Trainer has no logger", stacklevel=2)

    def on_train_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
    ) -> None:
        if self._monitor is None:
            return
        self._outputs.append(_named(outputs))
        before, self._step = self._step, trainer.global_step
        if self._step > before or trainer.accumulate_grad_batches == 1:
            self._monitor.step(self._joined("reward"), signal=self._joined("signal"))
            self._outputs = []

    def _joined(self, name: str) -> Any:
        """Return the values that the batches of one step have given."""
        given = [each[name] for each in self._outputs if each.get(name) is not None]
        if len(given) < 2:
            return given[0] if given else None
        return torch.cat([torch.as_tensor(each).flatten().float().cpu() for each in given])

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._monitor is not None:
            self._monitor.write()
        if self._own_writer is not None:
            self._own_writer.close()
        self._monitor = self._own_writer = None


def _monitored_part(module: nn.Module) -> nn.Module:
    """Return a module's ``network``, whose name tags can spare, unless it has layers elsewhere."""
    network = getattr(module, "network", None)
    if not isinstance(network, nn.Module):
        return module
    outside = set(module.modules()) - set(network.modules())
    return module if any(isinstance(each, PlasticLayer) for each in outside) else network


def _named(outputs: Any) -> dict[str, Any]:
    """Return what a step gave. Lightning calls a lone tensor the loss, but no loss is a bool."""
    named = outputs if isinstance(outputs, dict) else {"loss": outputs}
    right = named.get("loss")
    return {"reward": right} | named if getattr(right, "dtype", None) == torch.bool else named
