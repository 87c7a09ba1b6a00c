"""Making an environment's trials depend on one generator, wherever it keeps its randomness."""

import copy
import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_GENERATORS = np.random.RandomState, np.random.Generator, random.Random
_MOST_PARTS = 10_000


class Snapshot:
    """The state of an environment, of its wrappers and of their schedules and timers.

    A deep copy would not do, since NeuroGym's timers are closures on the original environment.

    Attributes:
        parts: The objects that hold the state.
        generators: Their sources of random numbers.
    """

    def __init__(self, env: Any) -> None:
        found = list(_reachable(env))
        self.generators = [each for each in found if isinstance(each, _GENERATORS)]
        self.parts = [each for each in found if _has_state(each)]
        self._states = [(part, _copied(vars(part))) for part in self.parts]

    def restore(self) -> None:
        """Undo what trials have changed, but for numbers that they wrote into an array."""
        for part, state in self._states:
            vars(part).update(_copied(state))


def seed(generators: Iterable[Any], rng: np.random.Generator) -> None:
    """Give each generator a seed of its own from ``rng``."""
    for generator in generators:
        number = int(rng.integers(2**32))
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(number).state
        else:
            generator.seed(number)


@contextmanager
def global_generators_seeded(rng: np.random.Generator) -> Iterator[None]:
    """Seed the global generators of NumPy and Python, and give them their state back afterwards."""
    states = np.random.get_state(), random.getstate()
    seed([np.random, random], rng)
    try:
        yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    return {
        name: copy.copy(value) if isinstance(value, (list, dict, set)) else value
        for name, value in attributes.items()
    }


def _has_state(value: Any) -> bool:
    """Return whether an object is an environment, or something that holds a generator."""
    if isinstance(value, (type, ModuleType, FunctionType, MethodType, *_GENERATORS)):
        return False
    attributes = getattr(value, "__dict__", {})
    return (
        hasattr(type(value), "new_trial")
        or "env" in attributes
        or any(isinstance(each, _GENERATORS) for each in attributes.values())
    )


def _reachable(env: Any) -> Iterator[Any]:
    waiting, seen = [env], set[int]()
    while waiting and len(seen) < _MOST_PARTS:
        if id(value := waiting.pop()) in seen or isinstance(value, int | float | str):
            continue
        seen.add(id(value))
        yield value
        if isinstance(value, list | tuple | dict):
            waiting += value.values() if isinstance(value, dict) else value
        elif isinstance(value, FunctionType):
            waiting += [cell.cell_contents for cell in value.__closure__ or ()]
        elif hasattr(value, "__self__"):
            waiting.append(value.__self__)
        elif _has_state(value):
            getattr(value, "np_random", None)  # Gymnasium makes it on first use
            waiting += vars(value).values()
