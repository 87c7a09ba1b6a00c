"""Loads a figure's YAML file, runs it, and writes its picture and its data."""

import dataclasses
import importlib
import inspect
import json
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import yaml

from experiments._result import Result
from torch_hebb._files import atomic_path

KEYS = ("title", "function", "full", "quick")


@dataclass(frozen=True)
class Experiment:
    """A figure's function, with settings that are known to fit its signature."""

    name: str
    title: str
    function: Callable[..., Result]
    settings: dict[str, Any]

    def outputs(self, folder: Path) -> tuple[Path, Path]:
        """Return the paths of the picture and of the data."""
        return folder / f"{self.name}.png", folder / f"{self.name}.json"

    def run(self, folder: Path) -> None:
        """Compute the figure, print its claims, and write both outputs."""
        print(f"\n{self.name}: {self.title}", flush=True)
        start = time.perf_counter()
        torch.manual_seed(self.settings.get("seed", 0))  # whatever ran before
        result = self.function(**self.settings)
        seconds = round(time.perf_counter() - start, 1)
        print(*result.claims, sep="\n")

        record = {
            "title": self.title,
            "settings": self.settings,
            "seconds": seconds,
            "claims": [dataclasses.asdict(claim) for claim in result.claims],
            "data": result.data,
        }
        picture, data = self.outputs(folder)
        with atomic_path(data) as scratch:
            scratch.write_text(json.dumps(_plain(record), indent=1) + "\n", encoding="utf-8")
        with atomic_path(picture) as scratch:
            result.figure.savefig(scratch, dpi=100)
        print(f"  wrote {picture} and {data.name} in {seconds:g} s", flush=True)


def load(path: Path, *, quick: bool, overrides: Mapping[str, Any] | None = None) -> Experiment:
    """Read a config. Its ``quick`` settings replace ``full`` ones, and overrides replace both."""
    try:
        config = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(config, dict) or set(config) != set(KEYS):
        found = ", ".join(map(str, config)) if isinstance(config, dict) else "no keys"
        raise ValueError(f"expected the keys {', '.join(KEYS)} in {path}, got {found}")
    for size in ("full", "quick"):
        if not isinstance(config[size], dict):
            raise ValueError(f"{size} in {path} must map settings to values, got {config[size]!r}")

    function = _find(str(config["function"]), path)
    settings = {**config["full"], **(config["quick"] if quick else {})}
    for name, value in (overrides or {}).items():
        group, _, key = name.partition(".")
        if key and not isinstance(settings.get(group), dict):
            raise ValueError(f"cannot set {name}: {path} has no group of settings called {group}")
        settings[group] = {**settings[group], key: value} if key else value
    signature = inspect.signature(function)
    try:
        signature.bind(**settings)
    except TypeError as error:
        raise ValueError(
            f"{path}: {config['function']}: {error}; it takes {', '.join(signature.parameters)}"
        ) from None
    return Experiment(path.stem + ("-quick" if quick else ""), config["title"], function, settings)


def _find(name: str, path: Path) -> Callable[..., Result]:
    module, _, attribute = name.rpartition(".")
    problem = f"function in {path} must name a function in a module of experiments, got {name!r}"
    if not module.startswith("experiments."):
        raise ValueError(problem)
    try:
        function = getattr(importlib.import_module(module), attribute, None)
    except ModuleNotFoundError as error:
        raise ValueError(f"{problem}: {error}") from None
    if not inspect.isfunction(function):
        raise ValueError(problem)
    return function


def _plain(value: Any) -> Any:
    """Convert to strict JSON: tensors and arrays become lists, and NaN and infinity null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
