"""How ``train`` writes its checkpoints, and reads one to resume."""

import shlex
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.plugins import TorchCheckpointIO

from torch_hebb import PlasticLayer, _files
from torch_hebb.cli.work.config.rules import warn_of_unused_rule
from torch_hebb.cli.work.recipe import config_text

CONFIG_KEY = "torch_hebb_config"


def write_text(path: Path, text: str) -> None:
    """Write a file of a run, atomically."""
    with _files.atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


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
        self.path = path
        self.settings: dict[str, Any] = {}
        self._config = ""
        self._interrupted, self._step = False, 0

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

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Only now has the model met its data and its checkpoint, which settle its rules.
        self._config = config_text(self.settings, pl_module)
        if trainer.is_global_zero and trainer.ckpt_path is None:
            write_text(self.path.with_name("config.yaml"), self._config)
            warn_of_unused_rule(pl_module)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._step = trainer.global_step
        signal.signal(signal.SIGINT, self._interrupt)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[CONFIG_KEY] = self._config or config_text(self.settings, pl_module)

    def on_train_batch_end(self, trainer: pl.Trainer, *args: Any, **kwargs: Any) -> None:
        before, self._step = self._step, trainer.global_step
        if self._step == before and trainer.accumulate_grad_batches > 1:
            return
        if trainer.strategy.reduce_boolean_decision(self._interrupted, all=False):
            trainer.save_checkpoint(self.path, weights_only=False)
            command = shlex.join(
                ["torch-hebb", "train", "--resume", "--out", str(self.path.parent)]
            )
            trainer.print(f"\nSaved. Continue with: {command}", file=sys.stderr)
            raise KeyboardInterrupt

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def _interrupt(self, *_: object) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True


class RestoredRules(pl.Callback):
    """Warns if a checkpoint replaces a rule that the config of the resumed run has changed."""

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        if stage == "fit":  # only by the time of the hook has a model built all of its layers
            self._given: dict[str, Any] = {}
            self._hook = pl_module.register_load_state_dict_pre_hook(self._note)

    def _note(self, module: pl.LightningModule, *_: Any) -> None:
        self._given = _rules(module)

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._hook.remove()
        now = _rules(pl_module)
        if lost := [name for name, rules in self._given.items() if now.get(name, rules) != rules]:
            warnings.warn(
                f"the checkpoint restores the rules of {', '.join(lost)}, so those of the config "
                "are not used; start a new run to change a rule",
                stacklevel=2,
            )


def _rules(model: pl.LightningModule) -> dict[str, Any]:
    return {
        name: (layer.hebbian, layer.anti_hebbian)
        for name, layer in model.named_modules()
        if isinstance(layer, PlasticLayer)
    }
