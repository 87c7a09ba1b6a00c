"""Rules and transforms as plain values, for stored data."""

import contextlib
import dataclasses
import numbers
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from torch_hebb.rules.base import Rule
from torch_hebb.rules.transform import Transform


class _UnknownError(Exception):
    """A description names a class that does not exist here, or lacks its arguments."""


def describe(piece: Rule | Transform | None) -> dict[str, Any] | None:
    """Return a rule's class, and its arguments if they are plain values, rules or transforms."""
    if piece is None:
        return None
    description: dict[str, Any] = {"name": type(piece).__name__, "module": type(piece).__module__}
    if dataclasses.is_dataclass(piece):
        with contextlib.suppress(TypeError):
            fields = [field.name for field in dataclasses.fields(piece) if field.init]
            description["arguments"] = {name: _plain(getattr(piece, name)) for name in fields}
    return description


def rebuild(description: Mapping[str, Any] | None, current: Rule | None) -> Rule | None:
    """Return the rule described, or ``current`` if it cannot be built.

    A name is only ever looked up among the classes that already exist, and nothing is imported, so
    a file cannot choose code to run.
    """
    if description is None:
        return None
    try:
        rule = _built(description, {type(each).__name__: each for each in _pieces(current)})
    except _UnknownError as error:
        warnings.warn(
            f"the stored rule {error} cannot be rebuilt here, so the layer keeps {current}; "
            "to go on learning with it, give the layer that rule before loading",
            stacklevel=2,
        )
        return current
    if not isinstance(rule, Rule):
        raise TypeError(f"{rule!r} is no rule")
    return rule


def _built(value: Any, present: Mapping[str, Rule | Transform]) -> Any:
    """Return what a plain value stands for. ``present`` has the layer's own pieces by class."""
    if isinstance(value, list):
        return tuple(_built(item, present) for item in value)
    if not isinstance(value, Mapping):
        return value
    name, arguments = value["name"], value.get("arguments")
    if arguments is None and name in present:
        return present[name]
    kind = type(present[name]) if name in present else _find(name, value.get("module"))
    if kind is None or arguments is None:
        raise _UnknownError(name)
    return kind(**{key: _built(item, present) for key, item in arguments.items()})


def _pieces(rule: Rule | None) -> Iterator[Rule | Transform]:
    if rule is not None:
        yield rule
        yield from rule.transforms
        for part in rule.parts:
            yield from _pieces(part)


def _find(name: str, module: str | None) -> type[Any] | None:
    """Choose among classes of one name: that of the same module, or else any.

    A notebook defines a class anew each time that its cell runs, so the latest counts.
    """
    classes = *_subclasses(Rule), *_subclasses(Transform)
    namesakes = [cls for cls in classes if cls.__name__ == name]
    at_home = [cls for cls in namesakes if cls.__module__ == module]
    return next(reversed(at_home or namesakes), None)


def _subclasses(cls: type[Any]) -> Iterator[type[Any]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _plain(value: object) -> object:
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Rule | Transform):
        return describe(value)
    raise TypeError(value)
