"""Which actions are legal, as an environment tells it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

KEY = "action_mask"

Legal = np.ndarray | None
"""One bool for each output of a discrete policy, or None if every action is legal."""


def option_counts(space: spaces.Space) -> list[int]:
    """Return how many values each element of a discrete action can take."""
    if isinstance(space, spaces.Discrete):
        return [int(space.n)]
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.ravel().tolist()
    return [2] * int(np.prod(space.shape or ()))


def legal_actions(
    space: spaces.Space, observation: Any, info: Any, *, strict: bool, last: bool = False
) -> Legal:
    """Return the mask that ``info`` holds, or else the one in a dict observation.

    Args:
        space: The action space.
        observation: What the environment shows.
        info: The dict that came with it, or None.
        strict: Whether to refuse a mask that rules out part of a Box.
        last: Whether the episode ends here, so that no action needs to be legal.
    """
    if not (info is None or isinstance(info, dict | Mapping)):
        raise TypeError(
            f"info must be the dict that came with the observation, such as {{{KEY!r}: mask}}, "
            f"got {type(info).__name__}"
        )
    mask = info.get(KEY) if info else None
    if mask is None and isinstance(observation, dict):
        mask = observation.get(KEY)
    if mask is None:
        return None
    if isinstance(space, spaces.Box):
        if strict and not _flattened(mask).all():
            raise ValueError(
                f"the {KEY} cannot be obeyed, because the actions are a Box; apply it in a "
                "gymnasium.ActionWrapper, and build the agent with strict=False to pass over it"
            )
        return None
    counts = option_counts(space)
    legal = _flags(space, mask, sum(counts))
    if np.logical_or.reduceat(legal, np.cumsum(counts) - counts).all():
        return legal
    if last:
        return None
    raise ValueError(
        f"the {KEY} leaves no legal action, got {mask!r:.200}; end the episode there, or allow an "
        "action that does nothing"
    )


def _flags(space: spaces.Space, mask: Any, size: int) -> np.ndarray:
    try:
        values = _flattened(mask)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if isinstance(space, spaces.MultiBinary) and 2 * len(values) == size:
        # This is the form of MultiBinary.sample: 0 and 1 fix an element, and 2 leaves it free.
        if np.isin(values, (0, 1, 2)).all():
            return np.stack([values != 1, values != 0], 1).ravel()
    elif len(values) == size and ((values == 0) | (values == 1)).all():
        return values == 1
    raise ValueError(
        f"the {KEY} must hold a 0 or a 1 for each of the {size} options of {space}, got "
        f"{mask!r:.200}"
    )


def _flattened(mask: Any) -> np.ndarray:
    if isinstance(mask, tuple | list) and not all(map(np.isscalar, mask)):
        return np.concatenate([_flattened(part) for part in mask])
    return np.asarray(mask, np.float64).ravel()
