"""Feeding configs and overrides to LightningCLI's parser, one after another."""

import argparse
import os
import re
from collections.abc import Sequence
from contextlib import chdir
from typing import Any

import yaml
from jsonargparse import ActionConfigFile, Namespace
from pytorch_lightning.cli import LightningArgumentParser

from torch_hebb._stored import FORMAT_VERSION, migrate
from torch_hebb.cli.work.config.merging import completed
from torch_hebb.cli.work.config.mistakes import explain
from torch_hebb.cli.work.config.rules import following_the_wrapper
from torch_hebb.cli.work.config.source import Source, read_config, read_override

_SECTIONS = ("trainer", "model", "data")


class ConfigParser(LightningArgumentParser):
    """A parser whose ``--config`` takes the sources that :meth:`parse_settings` has read."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.sources: list[Source] = []
        self.version = FORMAT_VERSION
        self.add_argument("-c", "--config", action=_ApplySource)

    def parse_settings(self, settings: Sequence[str]) -> Namespace:
        """Return the config that command-line arguments describe, or raise a ``ConfigError``."""
        self.sources = []
        arguments = [each for setting in _joined(settings) for each in self._translate(setting)]
        try:
            return self.parse_args(arguments)
        except (argparse.ArgumentError, TypeError) as error:
            raise explain(str(error), self.sources) from error

    def plain(self, config: Namespace) -> dict[str, Any]:
        """Return every setting of a config, as plain values."""
        return yaml.safe_load(self.dump(config, skip_unset=False))

    def build(self, config: Namespace) -> Namespace:
        """Return a config with the objects that it describes, or raise a ``ConfigError``."""
        try:
            return self.instantiate(config)
        except ValueError as error:
            raise explain(str(error), self.sources) from error

    def _translate(self, setting: str) -> list[str]:
        option, equals, text = setting.partition("=")
        if not equals:
            return [setting]
        if option in ("-c", "--config"):
            source = read_config(text)
            source.settings = migrate("config", source.settings, self.version)
            return self._add(source)
        if option[2:] in _SECTIONS and os.path.isfile(text):  # noqa: PTH113 (any text may come)
            return self._add(read_config(text, (option[2:],)))
        if re.fullmatch(r"--(model|data)(\.[\w-]+)+", option) and not option.endswith(".help"):
            return self._add(read_override(option, text))
        keys = tuple(option.lstrip("-").rstrip("+").split("."))
        entries = {keys[:n]: (None, text) for n in range(1, len(keys) + 1)}
        self.sources.append(Source(setting, entries=dict(entries), depth=len(keys)))
        # A change of the data or model class keeps the arguments that the new one takes.
        return [re.sub(r"^--(data|model)=", r"--\1:keep=", setting)]

    def _add(self, source: Source) -> list[str]:
        """Return the arguments that apply a source, and the files that its sections name."""
        self.sources.append(source)
        arguments = [f"--config={len(self.sources) - 1}"]
        for section in _SECTIONS:
            name = source.settings.get(section)
            if isinstance(name, str) and os.path.isfile(source.folder / name):  # noqa: PTH113
                del source.settings[section]
                arguments += self._add(read_config(str(source.folder / name), (section,)))
        for keys, (_, text) in source.entries.items():  # the parser reads a layer's file by itself
            file = source.folder / (text or "")
            nested = file.suffix in (".yaml", ".yml") and os.path.isfile(file)  # noqa: PTH113
            if nested and b"class_path" in file.read_bytes():
                read_config(str(file), keys)
        if (trainer := source.settings.get("trainer")) is None:
            source.settings.pop("trainer", None)
        elif not isinstance(trainer, dict):
            expected = "'name: value' pairs, with a space after each colon, or a file"
            raise source.error(("trainer",), f"expected {expected}, got {trainer!r:.60}")
        return arguments


class _ApplySource(ActionConfigFile):
    def __call__(self, parser: Any, cfg: Any, values: Any, option_string: Any = None) -> None:
        source = parser.sources[int(values)]
        if settings := completed(source.settings, cfg, source):
            with chdir(source.folder), following_the_wrapper(cfg):
                super().__call__(parser, cfg, yaml.safe_dump(settings, sort_keys=False))


def _joined(settings: Sequence[str]) -> list[str]:
    """Write each ``--option value`` as ``--option=value``."""
    joined: list[str] = []
    for setting in settings:
        awaited = joined and re.fullmatch(r"--[^=]+|-c", joined[-1]) and "print_" not in joined[-1]
        if awaited and not setting.startswith("--"):
            joined[-1] += f"={setting}"
        else:
            joined.append(setting)
    return joined
