"""What a network and its arguments hold between calls, apart from what its layers have learnt."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from types import ModuleType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb.learning.credit.structures import tensors_in
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.rnn.layer import DilutedRNN

Container = dict[Any, Any] | list[Any] | deque[Any]


def repeater(
    network: nn.Module, run: Callable[..., Any], arguments: list[Any]
) -> Callable[[], Any]:
    """Return a function that runs the pass again, with its random draws and without its effects."""
    devices = {each.device for each in tensors_in(arguments) if each.is_cuda}
    draws = torch.get_rng_state(), {device: torch.cuda.get_rng_state(device) for device in devices}
    snapshot = _Snapshot(network, arguments)

    def again() -> Any:
        with torch.random.fork_rng(devices), snapshot.restored():
            torch.set_rng_state(draws[0])
            for device, state in draws[1].items():
                torch.cuda.set_rng_state(state, device)
            return run(*arguments)

    return again


class _Snapshot:
    """The attributes and buffers of a network's modules, and the contents of its arguments.

    The library's own layers are left out, since a replay changes nothing in them.
    """

    def __init__(self, network: nn.Module, arguments: list[Any]) -> None:
        self._containers = _containers(arguments, _members_of_argument)
        self._containers += _containers(tuple(network.children()), _members_of_model)
        self._contents = _cloned([_contents(each) for each in self._containers])

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put back copies of what was held then, and afterwards the very things that are now."""
        present = [_contents(each) for each in self._containers]
        try:
            for container, contents in zip(self._containers, _cloned(self._contents), strict=True):
                _refill(container, contents)
            yield
        finally:
            for container, contents in zip(self._containers, present, strict=True):
                _refill(container, contents)


def exchange(structure: Container, function: Callable[[Tensor], Tensor]) -> None:
    """Put the function's result in the place of each tensor, within the same dicts and lists."""
    for container in _containers(structure, lambda _: ()):
        _refill(container, _exchanged(_contents(container), function, Tensor))


def tensors_given(arguments: list[Any]) -> list[Tensor]:
    """Return the tensors in a call's arguments, also within objects such as a cache or a graph."""
    return [each for each in _reached(arguments, _members_of_argument) if isinstance(each, Tensor)]


def _containers(root: Any, members: Callable[[Any], tuple[Any, ...]]) -> list[Container]:
    return [each for each in _reached(root, members) if isinstance(each, dict | list | deque)]


def _reached(root: Any, members: Callable[[Any], tuple[Any, ...]]) -> list[Any]:
    found: dict[int, Any] = {}
    waiting = [root]
    while waiting:
        if id(item := waiting.pop()) in found:
            continue
        found[id(item)] = item
        if isinstance(item, dict):
            waiting += (each for key, each in item.items() if not _names_hooks(key))
        else:
            waiting += item if isinstance(item, tuple | list | deque) else members(item)
    return list(found.values())


def _names_hooks(key: object) -> bool:
    return isinstance(key, str) and key.startswith("_") and "_hooks" in key


def _members_of_model(item: Any) -> tuple[Any, ...]:
    """Other objects, such as a trainer, lead out of the model."""
    if isinstance(item, PlasticLayer | DilutedRNN):
        return tuple(item.children())
    is_record = isinstance(item, nn.Module | SimpleNamespace) or is_dataclass(type(item))
    return (getattr(item, "__dict__", None),) if is_record else ()


def _members_of_argument(item: Any) -> tuple[Any, ...]:
    is_data = not (callable(item) or isinstance(item, Tensor | ModuleType))
    return (getattr(item, "__dict__", None),) if is_data else ()


def _contents(container: Container) -> tuple[Any, ...]:
    return tuple(container.items() if isinstance(container, dict) else container)


def _refill(container: Container, contents: tuple[Any, ...]) -> None:
    if not isinstance(container, dict):
        container.clear()
        container.extend(contents)
        return
    for key in container.keys() - {key for key, _ in contents}:
        del container[key]
    for key, value in contents:
        if key not in container or container[key] is not value:
            container[key] = value


def _exchanged(value: Any, function: Callable[[Any], Any], kinds: Any) -> Any:
    if isinstance(value, kinds):
        return function(value)
    if not isinstance(value, tuple):
        return value
    items = [_exchanged(item, function, kinds) for item in value]
    if all(new is old for new, old in zip(items, value, strict=True)):
        return value
    return value._make(items) if hasattr(value, "_make") else type(value)(items)


def _cloned(contents: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    copies: dict[int, Any] = {}

    def clone(item: Tensor | torch.Generator) -> Any:
        if id(item) not in copies and not isinstance(item, nn.Parameter):
            is_tensor = isinstance(item, Tensor)
            copies[id(item)] = item.detach().clone() if is_tensor else item.clone_state()  # type: ignore[union-attr]
        return copies.get(id(item), item)

    return [_exchanged(each, clone, (Tensor, torch.Generator)) for each in contents]
