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


def find_state(env: Any) -> tuple[list[Any], list[Any]]:
    """Return the objects that hold the state of an environment, and their sources of randomness.

    A deep copy would not do, since NeuroGym's timers are closures on the original environment.
    """
    waiting, found = [env], dict[int, Any]()
    while waiting and len(found) < _MOST_PARTS:
        if id(value := waiting.pop()) in found or isinstance(value, int | float | str):
            continue
        found[id(value)] = value
        if isinstance(value, list | tuple | dict):
            waiting += value.values() if isinstance(value, dict) else value
        elif isinstance(value, FunctionType):
            waiting += [cell.cell_contents for cell in value.__closure__ or ()]
        elif hasattr(value, "__self__"):
            waiting.append(value.__self__)
        elif _has_state(value):
            getattr(value, "np_random", None)  # Gymnasium makes it on first use
            waiting += vars(value).values()
    generators = [each for each in found.values() if isinstance(each, _GENERATORS)]
    return [*filter(_has_state, found.values())], generators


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


def copied(state: dict[str, Any]) -> dict[str, Any]:
    """Return attributes with copies of their containers, though not of their arrays."""
    return {k: copy.copy(v) if isinstance(v, (list, dict, set)) else v for k, v in state.items()}


def _has_state(value: Any) -> bool:
    """Return whether an object is an environment, or something that holds a generator."""
    if isinstance(value, (type, ModuleType, FunctionType, MethodType, *_GENERATORS)):
        return False
    attributes = getattr(value, "__dict__", {})
    has_generator = any(isinstance(each, _GENERATORS) for each in attributes.values())
    return has_generator or hasattr(type(value), "new_trial") or "env" in attributes
