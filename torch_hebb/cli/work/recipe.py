"""Building a model, its data and a Trainer from a trusted config, by way of LightningCLI."""

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import yaml
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.loggers import TensorBoardLogger

from torch_hebb import PlasticLayer
from torch_hebb._stored import FORMAT_VERSION
from torch_hebb.cli.work.config.parsing import ConfigParser
from torch_hebb.cli.work.config.rules import with_rules_in_use
from torch_hebb.cli.work.progress import RunProgress
from torch_hebb.lightning import MonitorCallback


def quieten_lightning() -> None:
    """Keep every Trainer from announcing the accelerators that it lacks."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)


class Recipe(LightningCLI):
    """Parses and instantiates, and leaves the running to its caller.

    Args:
        settings: Command-line arguments, ``--config=FILE`` among them.
        callbacks: Callbacks to add to those of the config. They are not saved in it.
        out: The folder of a run, which is monitored there unless the config turns logging off.
        version: The format of the run that the configs belong to.
        trainer: Arguments that replace those of the config, but are not saved in it.
    """

    parser: ConfigParser

    def __init__(
        self,
        settings: Sequence[str],
        callbacks: Sequence[pl.Callback] = (),
        out: Path | None = None,
        version: int = FORMAT_VERSION,
        **trainer: Any,
    ) -> None:
        self._callbacks, self._out, self._trainer_arguments = list(callbacks), out, trainer
        self._version = version
        quieten_lightning()
        super().__init__(
            args=list(settings),
            run=False,
            save_config_callback=None,
            auto_configure_optimizers=False,  # it would silently replace the local optimizer
            load_from_checkpoint_support=False,  # it would put class paths into checkpoints
            trainer_defaults={
                "accelerator": "cpu",
                "log_every_n_steps": 1,
                "num_sanity_val_steps": 0,
                "enable_model_summary": False,
            },
        )

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting, as plain values."""
        return yaml.safe_load(self.parser.dump(self.config, skip_unset=False))

    def settings_of(self, config: Path) -> dict[str, Any]:
        """Return every setting that one config gives by itself."""
        alone = self.parser.parse_settings([f"--config={config}"])
        return yaml.safe_load(self.parser.dump(alone, skip_unset=False))

    @property
    def text(self) -> str:
        """Every setting, as YAML, with the rules that the model has now."""
        return config_text(self.settings, self.model)

    def init_parser(self, **kwargs: Any) -> ConfigParser:
        return ConfigParser(prog="torch-hebb train", exit_on_error=False, dump_header=None)

    def parse_arguments(self, parser: Any, args: Any) -> None:
        parser.version = self._version
        self.config = parser.parse_settings(args)

    def instantiate_classes(self) -> None:
        self.config_init = self.parser.build(self.config)
        self.model, self.datamodule = self.config_init["model"], self.config_init.get("data")
        settings = self.config_init["trainer"]
        arguments: dict[str, Any] = {}
        callbacks = [*listed(settings["callbacks"]), *self._callbacks]
        if settings["enable_progress_bar"] is not False and not _has(
            callbacks, pl.callbacks.ProgressBar
        ):
            callbacks.append(RunProgress())
        if self._out is not None:
            if settings["default_root_dir"] is not None:
                warnings.warn("trainer.default_root_dir has no effect; use --out", stacklevel=2)
            arguments = {"default_root_dir": self._out}
            if settings["logger"] is not False:
                own = TensorBoardLogger(self._out, name="", version="", default_hp_metric=False)
                arguments["logger"] = [own, *listed(settings["logger"])]
                if not _has(callbacks, MonitorCallback):
                    callbacks.append(_DefaultMonitor())
        self.trainer = self.instantiate_trainer(
            callbacks=callbacks, **arguments | self._trainer_arguments
        )


def config_text(settings: dict[str, Any], model: pl.LightningModule) -> str:
    """Return settings as YAML, with the rules that the model has now."""
    return yaml.safe_dump(with_rules_in_use(settings, model), sort_keys=False, allow_unicode=True)


class _DefaultMonitor(MonitorCallback):
    """The monitor that no config has asked for, so it passes over a model with no plastic layer."""

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if any(isinstance(module, PlasticLayer) for module in pl_module.modules()):
            super().on_train_start(trainer, pl_module)


def listed(given: Any) -> list[Any]:
    """Return the objects of a Trainer's argument that takes one, several, or a default."""
    return list(given) if isinstance(given, list) else [] if given in (None, True) else [given]


def _has(callbacks: Sequence[pl.Callback], kind: type) -> bool:
    return any(isinstance(callback, kind) for callback in callbacks)
