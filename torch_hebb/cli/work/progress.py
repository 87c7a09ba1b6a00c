"""One progress bar for a whole run. Lightning's draws three for every short epoch."""

import math
import sys
from typing import Any

import pytorch_lightning as pl
from tqdm import tqdm


class RunProgress(pl.callbacks.ProgressBar):
    """Steps done, the epoch, and the metrics that the module marks for the progress bar."""

    is_enabled = True
    _bar = tqdm(disable=True)

    def enable(self) -> None:
        self.is_enabled = True

    def disable(self) -> None:
        self.is_enabled = False

    def print(self, *args: Any, **kwargs: Any) -> None:
        with tqdm.external_write_mode():
            print(*args, **kwargs)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        steps = trainer.estimated_stepping_batches
        self._bar = tqdm(
            total=steps if 0 < steps < math.inf else None,
            initial=trainer.global_step,
            unit="step",
            disable=not self.is_enabled,
            mininterval=0.1 if sys.stderr.isatty() else 5,  # a log file keeps every redraw
        )

    def on_train_batch_end(self, trainer: pl.Trainer, *args: Any, **kwargs: Any) -> None:
        self._bar.update(trainer.global_step - self._bar.n)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        metrics = {"epochs": trainer.current_epoch + 1, **trainer.progress_bar_metrics}
        self._bar.set_postfix(metrics, refresh=False)

    def on_train_end(self, *args: Any) -> None:
        vars(self).pop("_bar", self._bar).close()

    on_exception = on_train_end  # type: ignore[assignment]
