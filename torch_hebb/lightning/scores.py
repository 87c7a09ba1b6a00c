"""What watches a score. Torch and Lightning assume a loss, which is better when it is lower."""

import math
import re
import sys
from typing import Any

from .framework import Callback, pl

ACCURACY = "val_accuracy"
"""What a plateau scheduler watches by default, or else the first of the following."""

_STAND_INS = {"val_reward": ("min", "max"), "val_error": ("min",), "val_loss": ("min",)}
_SCORES = {"acc", "accuracy", "auroc", "overlap", "performance", "return", "reward", "stored"}
_LOSSES = {"error", "loss", "negative"}
_NEVER = sys.maxsize


def is_score(metric: str | None) -> bool:
    """Whether the name of a metric says that more of it is better."""
    words = set(re.findall("[a-z]+", str(metric).lower()))
    return bool(words & _SCORES) and not words & _LOSSES


class Scores(Callback):
    """Makes callbacks maximize a score, and steps a plateau scheduler once for each new value.

    Lightning would step it at every epoch, validated or not, and only after the checkpoint.
    """

    def setup(self, trainer: Any, *_: Any, stage: str) -> None:
        for each in trainer.callbacks:
            if getattr(each, "mode", None) == "min" and is_score(getattr(each, "monitor", None)):
                if isinstance(each, pl.callbacks.EarlyStopping):
                    each.mode, each.best_score = "max", -each.best_score
                    each.min_delta *= -1
                elif isinstance(each, pl.callbacks.ModelCheckpoint):
                    each.mode, each.kth_value = "max", -each.kth_value

    def on_fit_start(self, trainer: Any, module: pl.LightningModule) -> None:
        for config in trainer.lr_scheduler_configs:
            if config.reduce_on_plateau and (config.interval, config.frequency) == ("epoch", 1):
                if config.monitor.startswith("val") and not trainer.enable_validation:
                    raise ValueError(
                        f"the plateau scheduler watches {config.monitor}, but this run has no "
                        "validation; give it validation data, or choose another scheduler"
                    )
                config.frequency = _NEVER

    def on_validation_end(self, trainer: Any, module: pl.LightningModule) -> None:
        # A sanity check on several loaders shows no metrics.
        if trainer.state.fn == "fit" and (trainer.callback_metrics or not trainer.sanity_checking):
            _step_plateaus(trainer, module, validated=True)

    def on_train_epoch_end(self, trainer: Any, module: pl.LightningModule) -> None:
        if trainer.is_last_batch:
            _step_plateaus(trainer, module, validated=False)


def _step_plateaus(trainer: Any, module: pl.LightningModule, *, validated: bool) -> None:
    for config in trainer.lr_scheduler_configs:
        if config.frequency == _NEVER and config.monitor.startswith("val") == validated:
            scheduler, metrics = config.scheduler, trainer.callback_metrics
            name = _watched(config.monitor, scheduler.mode, list(metrics))
            if scheduler.mode == "min" and is_score(name):
                scheduler.mode, scheduler.mode_worse, scheduler.best = "max", -math.inf, -math.inf
            # A run that is stopped early is validated once more than the unbroken one.
            if not trainer.sanity_checking and (trainer.is_last_batch or not trainer.should_stop):
                module.lr_scheduler_step(scheduler, metrics[name])


def _watched(monitor: str, mode: str, logged: list[str]) -> str:
    others = [name for name, modes in _STAND_INS.items() if monitor == ACCURACY and mode in modes]
    for name in (each + end for each in (monitor, *others) for end in ("", "/dataloader_idx_0")):
        if name in logged:
            return name
    raise ValueError(f"the plateau scheduler watches {monitor}, but only {logged} are logged")
