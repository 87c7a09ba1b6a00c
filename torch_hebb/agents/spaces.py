"""Gymnasium spaces as plain values and tensors, so that a stored agent needs no environment."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces

from torch_hebb.agents import environments


class Spaces(NamedTuple):
    """What an agent needs to know of an environment."""

    observation_space: spaces.Space
    action_space: spaces.Space

    @classmethod
    def of(cls, env: Any) -> "Spaces":
        return cls(env.observation_space, environments.action_space(env))

    def check(self, env: Any) -> None:
        """Refuse an environment whose observations or actions would mean something else."""
        for name, own, other in zip(self._fields, self, Spaces.of(env), strict=True):
            declared = getattr(env, name)  # which is all that a loop of the user's own is given
            if not any(own is s or _equal(describe(own), describe(s)) for s in (other, declared)):
                raise ValueError(f"the agent's {name} is {own}, but the environment's is {other}")


def describe(space: spaces.Space) -> dict[str, Any]:
    """Return what :func:`rebuild` needs to make an equal space."""
    match space:
        case spaces.Dict():
            return {"Dict": [[_plain(key), describe(part)] for key, part in space.spaces.items()]}
        case spaces.Tuple():
            return {"Tuple": [describe(part) for part in space.spaces]}
        case spaces.Discrete():
            return {"Discrete": [int(space.n), int(space.start)]}
        case spaces.MultiBinary():
            return {"MultiBinary": np.asarray(space.n).tolist()}
        case spaces.MultiDiscrete():
            return {"MultiDiscrete": [_tensor(space.nvec), _tensor(space.start)]}
        case spaces.Box():
            return {"Box": [_tensor(space.low), _tensor(space.high)]}
    raise TypeError(f"cannot store a {type(space).__name__} space")


def rebuild(description: Mapping[str, Any]) -> spaces.Space:
    """Return the space that :func:`describe` described.

    Example:
        >>> rebuild(describe(spaces.Dict(door=spaces.Discrete(3, start=-1))))
        Dict('door': Discrete(3, start=-1))
    """
    match description:
        case {"Dict": parts}:
            return spaces.Dict([(key, rebuild(part)) for key, part in parts])
        case {"Tuple": parts}:
            return spaces.Tuple([rebuild(part) for part in parts])
        case {"Discrete": [count, start]}:
            return spaces.Discrete(count, start=start)
        case {"MultiBinary": shape}:
            return spaces.MultiBinary(shape)
        case {"MultiDiscrete": [counts, start]}:
            counts = counts.numpy()
            return spaces.MultiDiscrete(counts, counts.dtype, start=start.numpy())
        case {"Box": [low, high]}:
            return spaces.Box(low.numpy(), high.numpy(), dtype=low.numpy().dtype)
    raise ValueError("the description of a space is damaged")


def _plain(key: Any) -> Any:
    """Return an equal key of a built-in type if there is one, since a file may hold no other."""
    if isinstance(key, tuple):
        return tuple(map(_plain, key))
    if isinstance(key, str):
        return "".join(key)
    return int(key) if isinstance(key, numbers.Integral) else key


def check_keys(description: Any) -> None:
    """Refuse a description that could be written to a file, but not read again."""
    if isinstance(description, dict | list | tuple):
        for part in description.values() if isinstance(description, dict) else description:
            check_keys(part)
    elif type(description) not in (str, int, float, type(None), torch.Tensor):
        raise TypeError(
            f"cannot store a Dict space with the key {description!r}; use strings or whole numbers"
        )


def _equal(first: Any, second: Any) -> bool:
    """Compare descriptions. Unlike the spaces' own ``==``, this minds the order of keys."""
    if isinstance(first, dict):
        return _equal(list(first.items()), list(second.items()))
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_equal, first, second))
    return bool(np.array_equal(first, second))


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(array))
