"""The checkpoints of ``train``: written atomically, and read without running foreign code."""

import importlib
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
import yaml
from pytorch_lightning.plugins import TorchCheckpointIO
from torch import nn

from torch_hebb import _files
from torch_hebb.rules.base import Rule

CONFIG_KEY = "torch_hebb_config"


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning stages a file in the system's temp folder, from where a move is not atomic."""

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
                f"\nSaved. Go on with: torch-hebb train --resume --out {self.path.parent}",
                file=sys.stderr,
            )
            raise KeyboardInterrupt

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def _interrupt(self, *_: object) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True


def build(checkpoint: Mapping[str, Any], section: str) -> Any:
    """The ``"model"`` or the ``"data"`` of the config inside a checkpoint, newly made.

    A checkpoint may come from anyone, so its config never reaches LightningCLI, which imports and
    calls whatever a config names. Class paths are looked up in a fixed list instead, and all other
    values stay plain data.
    """
    if not isinstance(checkpoint.get(CONFIG_KEY), str):
        raise ValueError(
            "this checkpoint holds no config, as `torch-hebb train` did not write it; pass --config"
        )
    try:
        settings = yaml.safe_load(checkpoint[CONFIG_KEY]).get(section)
    except (yaml.YAMLError, AttributeError) as error:
        raise ValueError("the config inside this checkpoint is damaged") from error
    return _instantiate(settings, _trusted_classes())


def restore_model(checkpoint: Mapping[str, Any], model: Any = None) -> pl.LightningModule:
    """The trained model of a checkpoint, in evaluation mode; ``model`` if one is given to fill."""
    model = build(checkpoint, "model") if model is None else model
    if not isinstance(model, pl.LightningModule):
        raise ValueError("the config inside this checkpoint describes no model")
    model.on_load_checkpoint(dict(checkpoint))
    model.load_state_dict(checkpoint["state_dict"])
    return model.eval()


def _trusted_classes() -> dict[str, type]:
    """The public modules, rules and data modules of this library and of ``torch.nn``, by path."""
    classes = {}
    for home in ("torch.nn", "torch_hebb", "torch_hebb.rules", "torch_hebb.lightning"):
        module = importlib.import_module(home)
        for name in dir(module):
            value = getattr(module, name)
            if isinstance(value, type) and issubclass(
                value, nn.Module | Rule | pl.LightningDataModule
            ):
                classes[f"{home}.{name}"] = classes[f"{value.__module__}.{name}"] = value
    return classes


def _instantiate(settings: Any, classes: Mapping[str, type]) -> Any:
    if isinstance(settings, list):
        return [_instantiate(item, classes) for item in settings]
    if not isinstance(settings, dict):
        return settings
    if "class_path" not in settings:
        return {key: _instantiate(value, classes) for key, value in settings.items()}
    if (path := str(settings["class_path"])) not in classes:
        raise ValueError(
            f"the checkpoint asks for {path}, which is not a class of torch_hebb or torch.nn and "
            "could run any code; if you trust the run, pass its config.yaml as --config"
        )
    arguments = {**settings.get("init_args", {}), **settings.get("dict_kwargs", {})}
    arguments.pop("scheduler", None)  # only training needs it
    if isinstance(dtype := arguments.get("dtype"), str):
        arguments["dtype"] = {
            str(t): t for t in vars(torch).values() if isinstance(t, torch.dtype)
        }.get(dtype)
    return classes[path](**_instantiate(arguments, classes))
