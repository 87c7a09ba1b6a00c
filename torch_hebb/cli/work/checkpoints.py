"""How ``train`` writes its checkpoints, and reads one to resume."""

import shlex
import signal
import sys
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.plugins import TorchCheckpointIO
from tensorboard.compat.proto.event_pb2 import Event, SessionLog

from torch_hebb import _files
from torch_hebb.cli.work import process
from torch_hebb.cli.work.config.rules import config_text, refuse_unused_rule
from torch_hebb.cli.work.folder import RunFolder, write_text
from torch_hebb.lightning.monitor import summary_writer

CONFIG_KEY = "torch_hebb_config"


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes atomically, and verifies what it reads.

    Lightning stages a file in the system's temp folder, from where a move is not atomic.
    """

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *args: Any, **_: Any) -> None:
        _files.save(checkpoint, path, "checkpoint")

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return _files.load(path, "checkpoint")


class LastCheckpoint(pl.callbacks.Checkpoint):
    """Keeps one checkpoint, with the config inside, after every epoch and on Ctrl-C or SIGTERM.

    A signal waits for the end of the step, so that what is saved is a state that training passed
    through. A second Ctrl-C stops at once and leaves the last epoch's checkpoint.
    """

    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self.settings: dict[str, Any] = {}
        self._config, self._written = "", False
        self._signal, self._step = 0, 0

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Only now has the model met its data and its checkpoint, which settle its rules.
        self._config = config_text(self.settings, pl_module)
        if trainer.ckpt_path is None:
            refuse_unused_rule(pl_module)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._step = trainer.global_step
        self._write_config(trainer)
        process.limit_threads(pl_module)
        for number in signal.SIGINT, signal.SIGTERM:
            process.handle(number, self._note_signal)
        if (writer := summary_writer(trainer)) and writer.file_writer:
            # TensorBoard then drops what a killed run had logged after its last checkpoint.
            start = Event(session_log=SessionLog(status=SessionLog.START))
            writer.file_writer.add_event(start, step=trainer.global_step)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[CONFIG_KEY] = self._config or config_text(self.settings, pl_module)

    def on_train_batch_end(self, trainer: pl.Trainer, *args: Any, **kwargs: Any) -> None:
        before, self._step = self._step, trainer.global_step
        if (self._step > before or trainer.accumulate_grad_batches == 1) and self._asked(trainer):
            self.save(trainer)
            self._stop(trainer)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.save(trainer)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._asked(trainer):  # the signal came after the last step
            self._stop(trainer)

    def save(self, trainer: pl.Trainer) -> None:
        """Write the checkpoint, after the files that must not lag behind it."""
        self._write_config(trainer)
        if writer := summary_writer(trainer):
            writer.flush()
        if trainer.is_global_zero:
            self.folder.metrics.unlink(missing_ok=True)  # those of a run that is made longer
        trainer.save_checkpoint(self.folder.checkpoint, weights_only=False)

    def _write_config(self, trainer: pl.Trainer) -> None:
        if trainer.is_global_zero and not self._written:
            write_text(self.folder.config, self._config)
            self._written = True

    def _note_signal(self, number: int, _: object) -> None:
        if self._signal and number == signal.SIGINT:
            raise KeyboardInterrupt
        self._signal = number

    def _asked(self, trainer: pl.Trainer) -> bool:
        return trainer.strategy.reduce_boolean_decision(bool(self._signal), all=False)

    def _stop(self, trainer: pl.Trainer) -> None:
        command = ["torch-hebb", "train", "--resume", "--out", str(self.folder.path)]
        trainer.print(f"\nSaved. Continue with: {shlex.join(command)}", file=sys.stderr)
        raise KeyboardInterrupt(self._signal)
