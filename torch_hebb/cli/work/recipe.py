"""Building a model, its data and a Trainer from a trusted config, by way of LightningCLI."""

import argparse
import codecs
import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jsonargparse
import pytorch_lightning as pl
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from torch_hebb.cli.work.progress import RunProgress

# Every Trainer would otherwise announce the accelerators that it lacks.
for _name in ("pytorch_lightning", "lightning_fabric"):
    logging.getLogger(_name).setLevel(logging.WARNING)


class Recipe(LightningCLI):
    """Parses and instantiates, and leaves the running to its caller.

    Args:
        settings: Command-line arguments, ``--config=FILE`` among them.
        callbacks: Callbacks to add to those of the config. They are not saved in it.
        trainer: Arguments that replace those of the config, but are not saved in it.
    """

    def __init__(
        self, settings: Sequence[str], callbacks: Sequence[pl.Callback] = (), **trainer: Any
    ) -> None:
        self._callbacks, self._trainer_arguments = list(callbacks), trainer
        super().__init__(
            args=[_keeping_arguments(setting) for setting in settings],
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
            parser_kwargs={"prog": "torch-hebb train", "exit_on_error": False, "dump_header": None},
        )

    @property
    def text(self) -> str:
        """The resolved config, as YAML."""
        return self.parser.dump(self.config, skip_unset=False)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            with _reading_unicode():
                self.config = parser.parse_args(args)
        except argparse.ArgumentError as error:
            raise ValueError(str(error)) from error

    def instantiate_classes(self) -> None:
        self.config_init = self.parser.instantiate(self.config)
        self.model, self.datamodule = self.config_init["model"], self.config_init.get("data")
        settings = self.config_init["trainer"]
        given = settings["callbacks"] or []
        callbacks = [*(given if isinstance(given, list) else [given]), *self._callbacks]
        if settings["enable_progress_bar"] is not False and not any(
            isinstance(callback, pl.callbacks.ProgressBar) for callback in callbacks
        ):
            callbacks.append(RunProgress())
        self.trainer = self.instantiate_trainer(callbacks=callbacks, **self._trainer_arguments)


def _keeping_arguments(setting: str) -> str:
    """Let a change of the data or model class keep the arguments that the new one takes."""
    return re.sub(r"^--(data|model)(?==|$)", r"--\1:keep", setting)


@contextmanager
def _reading_unicode() -> Iterator[None]:
    """Have the parser read every config, nested ones too, as UTF-8 or, from PowerShell, UTF-16.

    It would use the locale's encoding, and has no setting for another.
    """
    by_locale = jsonargparse.Path.read_text

    def read_text(path: jsonargparse.Path) -> str:
        if not os.path.exists(path.absolute):  # noqa: PTH110 (a URL, or the standard input)
            return by_locale(path)
        content = Path(path.absolute).read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            return content.decode("utf-16" if wide else "utf-8-sig")
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            raise ValueError(f"{path}: line {line} is not UTF-8 text; save it as UTF-8") from error

    jsonargparse.Path.read_text = read_text  # type: ignore[assignment]
    try:
        yield
    finally:
        jsonargparse.Path.read_text = by_locale  # type: ignore[method-assign]
