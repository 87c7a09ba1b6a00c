"""The data that a checkpoint's config may have generated, where NumPy and not torch does it.

The file's budget sees only torch's calls, so these sources are measured before they are built.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import gymnasium as gym

from torch_hebb.cli.work.stored_config import TRUST_ADVICE, arguments_of, trusted_class
from torch_hebb.data.tasks import NeuroGym, Task, Yang19
from torch_hebb.data.tasks.environments import import_neurogym
from torch_hebb.lightning import TimeSeries

_LONGEST_TRIAL, _SHORTEST_STEP = 10_000, 0.01
"""The longest trial in milliseconds, and the shortest step in seconds, of NeuroGym's defaults."""

_BYTES_OF_A_VALUE = 32 * 8  # a new task is checked on 32 trials


def bytes_outside_torch(settings: object) -> float:
    """Return a generous estimate for part of a config, or refuse a task from elsewhere."""
    if isinstance(settings, dict) and "class_path" in settings:
        kind, arguments = trusted_class(str(settings["class_path"])), arguments_of(settings)
        return _bytes_of(kind, arguments) + bytes_outside_torch(arguments)
    return sum(map(bytes_outside_torch, _items(settings)))


def _bytes_of(kind: type, arguments: Mapping[str, Any]) -> float:
    options = arguments.get("options") or {}
    if issubclass(kind, NeuroGym):
        _check_origin(arguments.get("env"))
        return _bytes_of_trials(options, arguments.get("dt"))
    if issubclass(kind, Yang19):
        return 20 * _bytes_of_trials({}, arguments.get("dt"))
    if issubclass(kind, Task):  # it checks the length of its trials by itself
        return _BYTES_OF_A_VALUE * _widest(arguments)
    if issubclass(kind, TimeSeries) and arguments.get("path") is None:
        nodes, steps = (abs(options.get(name, 6)) for name in ("num_nodes", "steps"))
        return 64 * nodes * (nodes + steps + 1000)
    return 0


def _check_origin(name: object) -> None:
    """Gymnasium's registry is open to all, and making an entry imports and calls what it names."""
    import_neurogym()
    spec = gym.registry.get(str(name)) or gym.registry.get(f"{name}-v0")
    if not str(getattr(spec, "entry_point", None)).startswith("neurogym."):
        raise ValueError(
            f"its config names the task {name!r:.100}, which does not come with NeuroGym and could "
            f"run any code; {TRUST_ADVICE}"
        )


def _bytes_of_trials(options: Mapping[str, Any], dt: float | None) -> float:
    """Any number may be a duration, and any whole number outside ``timing`` a width."""
    steps = (_LONGEST_TRIAL + sum(_sizes(options))) / (1000 * abs(dt or _SHORTEST_STEP))
    width = _widest({name: value for name, value in options.items() if name != "timing"})
    return width * (_BYTES_OF_A_VALUE * steps + 8 * width)


def _widest(arguments: object) -> int:
    return max([8, *(size for size in _sizes(arguments) if isinstance(size, int))])


def _sizes(value: object) -> Iterator[float]:
    """Yield the size of every number and the length of every list."""
    yield abs(value) if isinstance(value, int | float) else len(_items(value))
    for item in _items(value):
        yield from _sizes(item)


def _items(value: object) -> Collection[object]:
    return value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
