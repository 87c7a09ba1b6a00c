"""Building objects from the config inside a checkpoint, which may come from anyone.

LightningCLI imports and calls whatever a config names, so it never sees this one. Class paths are
looked up in a fixed list instead, and all other values stay plain data. A model holds only modules
and rules, and data holds only tasks. What NumPy and not torch generates is measured beforehand.
"""

import functools
import importlib
import inspect
import typing
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, islice
from types import UnionType
from typing import Any

import gymnasium as gym
import pytorch_lightning as pl
import torch
import yaml
from torch import nn

from torch_hebb._files.archive import MAX_NESTING
from torch_hebb._stored.names import current_path
from torch_hebb.agents import Agent
from torch_hebb.circuits import Population
from torch_hebb.data.tasks import NeuroGym, Task, Yang19
from torch_hebb.data.tasks.environments import import_neurogym
from torch_hebb.learning.convert import convert
from torch_hebb.lightning import TimeSeries
from torch_hebb.neurons import NeuronModel
from torch_hebb.rules.base import Rule
from torch_hebb.rules.transform import Transform

MAX_CHARACTERS = 2**18
MAX_VALUES = 2**17
"""The limit on the values in a config, with its YAML aliases written out."""

_LONGEST_TRIAL, _SHORTEST_STEP = 10_000, 0.01
"""The longest trial in milliseconds, and the shortest step in seconds, of NeuroGym's defaults."""

_BYTES_OF_A_VALUE = 32 * 8  # a new task is checked on 32 trials

TRUST_ADVICE = "if you trust the run, pass its config.yaml as --config"

_MODEL_PARTS = nn.Module | Rule | Transform | NeuronModel | Population
_HOMES = (
    "torch_hebb.neurons",
    "torch.nn",
    "torch_hebb",
    *(f"torch_hebb.{name}" for name in ("rules", "lightning", "data.tasks")),
)
_TORCHVISION = {
    *("torchvision.transforms.Normalize", "torchvision.transforms.v2.Normalize"),
    *("torchvision.models.resnet.BasicBlock", "torchvision.models.resnet.Bottleneck"),
}
_CONVERT = "torch_hebb.convert", "torch_hebb.learning.convert.convert"

_NO_PARTS = (Agent, pl.LightningModule, nn.DataParallel)
"""Modules that are no part of a network, and would choose an environment or a device."""

_DROPPED = ("scheduler", "cache_mb", "device", "epoch_size")
"""Arguments that only training needs, or that are the reader's to choose."""


def parse(text: object) -> dict[str, Any]:
    """Return a config as plain values, unless it is too large."""
    if not isinstance(text, str):
        raise ValueError(
            "it holds no config, as `torch-hebb train` did not write it; pass --config"
        )
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"its config is over {MAX_CHARACTERS:,} characters long; {TRUST_ADVICE}")
    try:
        # An alias is one node until it is merged or walked through, so count before that.
        level, count = [yaml.compose(text, yaml.SafeLoader)], 0
        for _ in range(MAX_NESTING + 1):
            level = [*islice(_children(level), MAX_VALUES - (count := count + len(level)) + 1)]
        if level or count > MAX_VALUES:
            raise ValueError(f"its config is over {MAX_VALUES:,} values or {MAX_NESTING} levels")
        return {**yaml.safe_load(text)}
    except (yaml.YAMLError, RecursionError, TypeError) as error:
        raise ValueError("its config is damaged") from error


def _children(nodes: list[Any]) -> Iterator[yaml.Node]:
    for node in (each for each in nodes if isinstance(each, yaml.CollectionNode)):
        yield from chain(*node.value) if isinstance(node, yaml.MappingNode) else node.value


def instantiate(settings: Any, role: type = pl.LightningModule) -> Any:
    """Build the model that a section of a config describes, or with that ``role`` its data."""
    if not issubclass(kind := trusted_class(str(settings["class_path"])), role):
        raise ValueError(f"its config has a {kind.__name__} in the place of a {role.__name__}")
    return _bound(kind, settings, Task if role is pl.LightningDataModule else _MODEL_PARTS)()


def _bound(kind: type, settings: Any, parts: type | UnionType) -> Callable[[], Any]:
    """Return a class with its arguments, among which nothing but ``parts`` may be."""
    factories, given = _factories(kind), arguments_of(settings)
    arguments = {name: _value(given[name], parts, deferred=name in factories) for name in given}
    return functools.partial(kind, **arguments)


def _value(settings: Any, parts: type | UnionType, *, deferred: bool = False) -> Any:
    """Build an argument. A ``deferred`` class is returned uncalled, as LightningCLI would."""
    if deferred and isinstance(settings, str):
        settings = {"class_path": settings}
    if isinstance(settings, list):
        return [_value(item, parts) for item in settings]
    if not isinstance(settings, dict):
        return settings
    if "class_path" not in settings:
        return {key: _value(value, parts) for key, value in settings.items()}
    if settings["class_path"] in _CONVERT:
        return convert(**_value(arguments_of(settings), parts) | {"report": False})
    kind = trusted_class(str(settings["class_path"]))
    if not issubclass(kind, parts) or issubclass(kind, _NO_PARTS):
        raise ValueError(f"its config has a {kind.__name__} where none belongs; {TRUST_ADVICE}")
    bound = _bound(kind, settings, parts)
    return bound if deferred else bound()


def arguments_of(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that a class is to be called with."""
    given = {**settings.get("init_args", {}), **settings.get("dict_kwargs", {})}
    arguments = {name: value for name, value in given.items() if name not in _DROPPED}
    if "warm_up" in arguments:  # the stored weights replace its result
        arguments["warm_up"] = 0
    if isinstance(dtype := arguments.get("dtype"), str):
        dtypes = {str(each): each for each in vars(torch).values() if isinstance(each, torch.dtype)}
        arguments["dtype"] = dtypes.get(dtype, dtype)
    return arguments


def trusted_class(path: str) -> type:
    """Look up a public module, rule, task or data module of ours, or a module of torch.nn."""
    home, _, name = path.rpartition(".")
    if path in _TORCHVISION:
        return getattr(importlib.import_module(home), name)
    if (kind := _trusted_classes().get(current_path(path))) is None:
        raise ValueError(
            f"its config asks for {path!r:.200}, which is not a class of torch_hebb or torch.nn "
            f"and could run any code; {TRUST_ADVICE}"
        )
    return kind


@functools.cache
def _trusted_classes() -> dict[str, type]:
    classes, kinds = {}, _MODEL_PARTS | Task | pl.LightningDataModule
    for home in _HOMES:
        for name, value in inspect.getmembers(importlib.import_module(home), inspect.isclass):
            if issubclass(value, kinds):
                classes[f"{home}.{name}"] = classes[f"{value.__module__}.{name}"] = value
    return classes


def _factories(kind: type) -> set[str]:
    """Return the callable arguments of a constructor, and of those that it passes keywords to."""
    found: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("torch_hebb") and "__init__" in vars(base):
            found |= inspect.get_annotations(vars(base)["__init__"])
    options = {name: (each, *typing.get_args(each)) for name, each in found.items()}
    return {name for name in found if any(typing.get_origin(x) is Callable for x in options[name])}


def bytes_outside_torch(settings: object) -> float:
    """Return a generous estimate for part of a config, or refuse a task from elsewhere."""
    specs = (each for each in _values(settings) if isinstance(each, dict) and "class_path" in each)
    return sum(_bytes_of(trusted_class(str(s["class_path"])), arguments_of(s)) for s in specs)


def _bytes_of(kind: type, arguments: Mapping[str, Any]) -> float:
    options = arguments.get("options") or {}
    if issubclass(kind, NeuroGym):
        import_neurogym()  # Gymnasium's registry is open to all, and an entry may name any code
        spec = gym.registry.get(name := str(arguments.get("env"))) or gym.registry.get(f"{name}-v0")
        if not str(getattr(spec, "entry_point", None)).startswith("neurogym."):
            raise ValueError(
                f"its config names the task {name!r:.100}, which does not come with NeuroGym and "
                f"could run any code; {TRUST_ADVICE}"
            )
        return _bytes_of_trials(options, arguments.get("dt"))
    if issubclass(kind, Yang19):
        return 20 * _bytes_of_trials({}, arguments.get("dt"))
    if issubclass(kind, Task):  # it checks the length of its trials by itself
        return _BYTES_OF_A_VALUE * max(_sizes(arguments, int), default=0)
    if issubclass(kind, TimeSeries) and arguments.get("path") is None:
        nodes, steps = (abs(options.get(name, 6)) for name in ("num_nodes", "steps"))
        return 64 * nodes * (nodes + steps + 1000)
    return 0


def _bytes_of_trials(options: Mapping[str, Any], dt: float | None) -> float:
    """Any number may be a duration, and any whole number outside ``timing`` a width."""
    steps = (_LONGEST_TRIAL + sum(_sizes(options, int | float))) / (
        1000 * abs(dt or _SHORTEST_STEP)
    )
    width = max([8, *_sizes({**options, "timing": None}, int)])
    return width * (_BYTES_OF_A_VALUE * steps + 8 * width)


def _sizes(settings: object, kind: Any) -> list[float]:
    """Return the size of every number of a ``kind``, and the length of every list."""
    sized: Any = (each for each in _values(settings) if isinstance(each, kind | list))
    return [len(each) if isinstance(each, list) else abs(each) for each in sized]


def _values(value: object) -> Iterator[object]:
    yield value
    value = [*value.values()] if isinstance(value, dict) else value
    for item in value if isinstance(value, list) else ():
        yield from _values(item)
