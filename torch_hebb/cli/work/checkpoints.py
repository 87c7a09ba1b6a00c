"""How ``train`` writes its checkpoints, and reads one to resume."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.plugins import TorchCheckpointIO

from torch_hebb import _files

CONFIG_KEY = "torch_hebb_config"


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes atomically, and verifies what it reads.

    Lightning stages a file in the system's temp folder, from where a move is not atomic.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        _files.save(checkpoint, path, "checkpoint")

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return _files.load(path, "checkpoint")


class LastCheckpoint(pl.callbacks.Checkpoint):
    """Keeps one checkpoint, with the config inside, after every epoch and on Ctrl-C.

    Ctrl-C waits for the end of the step, so that what is saved is a state that training passed
    through. A second Ctrl-C stops at once and leaves the last epoch's checkpoint.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.config = path, ""
        self._interrupted = False

    @contextmanager
    def restoring_ctrl_c(self) -> Iterator[None]:
        """Wraps ``Trainer.fit``, which turns Ctrl-C into an exit and ignores it from then on."""
        handler = signal.getsignal(signal.SIGINT)
        try:
            yield
        except SystemExit:
            if self._interrupted:
                raise KeyboardInterrupt from None
            raise
        finally:
            signal.signal(signal.SIGINT, handler)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        signal.signal(signal.SIGINT, self._interrupt)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[CONFIG_KEY] = self.config

    def on_train_batch_end(self, trainer: pl.Trainer, *args: Any, **kwargs: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self._interrupted, all=False):
            trainer.save_checkpoint(self.path, weights_only=False)
            trainer.print(
                f"\nSaved. Continue with: torch-hebb train --resume --out {self.path.parent}",
                file=sys.stderr,
            )
            raise KeyboardInterrupt

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def _interrupt(self, *_: object) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True
