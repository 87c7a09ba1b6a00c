"""The data that a checkpoint's config may have generated, where NumPy and not torch does it.

The file's budget sees only torch's calls, so these sources are measured before they are built.
"""

from collections.abc import Iterator, Mapping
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
    specs = (each for each in _values(settings) if isinstance(each, dict) and "class_path" in each)
    return sum(_bytes_of(trusted_class(str(s["class_path"])), arguments_of(s)) for s in specs)


def _bytes_of(kind: type, arguments: Mapping[str, Any]) -> float:
    options = arguments.get("options") or {}
    if issubclass(kind, NeuroGym):
        _check_origin(arguments.get("env"))
        return _bytes_of_trials(options, arguments.get("dt"))
    if issubclass(kind, Yang19):
        return 20 * _bytes_of_trials({}, arguments.get("dt"))
    if issubclass(kind, Task):  # it checks the length of its trials by itself
        return _BYTES_OF_A_VALUE * max(_sizes(arguments, int), default=0)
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
