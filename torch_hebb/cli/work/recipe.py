"""Building a model, its data and a Trainer from a trusted config, by way of LightningCLI."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.loggers import TensorBoardLogger

from torch_hebb import PlasticLayer
from torch_hebb._stored import FORMAT_VERSION
from torch_hebb.cli.work.config.parsing import ConfigParser
from torch_hebb.cli.work.process import quieten_lightning
from torch_hebb.cli.work.progress import RunProgress
from torch_hebb.data.messages import note
from torch_hebb.lightning import MonitorCallback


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
        return self.parser.plain(self.config)

    def init_parser(self, **kwargs: Any) -> ConfigParser:
        return ConfigParser(prog="torch-hebb train", exit_on_error=False, dump_header=None)

    def parse_arguments(self, parser: Any, args: Any) -> None:
        parser.version = self._version
        self.config = parser.parse_settings(args)

    def instantiate_classes(self) -> None:
        self.config_init = self.parser.build(self.config)
        self.model, self.datamodule = self.config_init["model"], self.config_init.get("data")
        settings = self.config_init["trainer"]
        arguments = dict(self._trainer_arguments)
        callbacks = [*listed(settings["callbacks"]), *self._callbacks]
        has_bar = any(isinstance(each, pl.callbacks.ProgressBar) for each in callbacks)
        if settings["enable_progress_bar"] is not False and not has_bar:
            callbacks.append(RunProgress())
        if self._out is not None:
            if settings["default_root_dir"] is not None:
                note("trainer.default_root_dir has no effect; use --out")
            arguments["default_root_dir"] = self._out
            if settings["logger"] is not False:
                own = TensorBoardLogger(self._out, name="", version="", default_hp_metric=False)
                arguments["logger"] = [own, *listed(settings["logger"])]
                if not any(isinstance(each, MonitorCallback) for each in callbacks):
                    callbacks.append(_DefaultMonitor())
        self.trainer = self.instantiate_trainer(callbacks=callbacks, **arguments)


class _DefaultMonitor(MonitorCallback):
    """The monitor that no config has asked for, so it passes over a model with no plastic layer."""

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if any(isinstance(module, PlasticLayer) for module in pl_module.modules()):
            super().on_train_start(trainer, pl_module)


def listed(given: Any) -> list[Any]:
    """Return the objects of a Trainer's argument that takes one, several, or a default."""
    return list(given) if isinstance(given, list) else [] if given in (None, True) else [given]
