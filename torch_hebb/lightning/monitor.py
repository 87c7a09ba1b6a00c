"""The monitor as a Trainer callback."""

import warnings
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter

from torch_hebb._checks import check_count
from torch_hebb.learning.monitor import Monitor

from .framework import Callback, pl

SCORES = "val_accuracy(/.*)?", "return"
"""What the learners log of their progress. With several loaders, Lightning numbers the tags."""


def summary_writer(trainer: pl.Trainer) -> SummaryWriter | None:
    """The writer of the Trainer's TensorBoard logger; None without one, and on other ranks."""
    experiments = [getattr(logger, "experiment", None) for logger in trainer.loggers]
    return next((writer for writer in experiments if isinstance(writer, SummaryWriter)), None)


class MonitorCallback(Callback):
    """Runs a :class:`torch_hebb.Monitor` on the module, into the Trainer's TensorBoard logger.

    The reward and a signed signal are read from the entries ``"reward"`` and ``"signal"`` of what
    ``training_step`` returns.

    Args:
        every: The number of optimizer steps between two writes. The first and the last are always
            written.
    """

    def __init__(self, every: int = 100) -> None:
        self.every = check_count("every", every)
        self._monitor: Monitor | None = None
        self._step = 0
        self._outputs: list[dict[str, Any]] = []

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._step, self._outputs = trainer.global_step, []
        if (writer := summary_writer(trainer)) is not None:
            network = getattr(pl_module, "network", pl_module)
            self._monitor = Monitor(
                network, writer, every=self.every, start=trainer.global_step, scores=SCORES
            )
        elif trainer.is_global_zero and not getattr(trainer, "fast_dev_run", False):
            warnings.warn(
                "nothing is monitored: the Trainer has no TensorBoardLogger", stacklevel=2
            )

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
            self._monitor = None


def _named(outputs: Any) -> dict[str, Any]:
    """Return what a step gave. Lightning calls a lone tensor the loss, but no loss is a bool."""
    named = outputs if isinstance(outputs, dict) else {"loss": outputs}
    right = named.get("loss")
    return {"reward": right} | named if getattr(right, "dtype", None) == torch.bool else named
