"""The stored form of an agent: plain values and tensors, from a file that may come from anyone."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium.spaces import flatdim
from torch import Tensor, nn

from torch_hebb._checks import check_finite
from torch_hebb._files import StrPath
from torch_hebb._stored import headers, migrate
from torch_hebb.agents import images, spaces, wrappers
from torch_hebb.agents.actions import policy_for
from torch_hebb.agents.observations import ObservationEncoder
from torch_hebb.agents.settings import Settings
from torch_hebb.learning.credit import CreditScheme


def describe(
    both: spaces.Spaces, settings: Settings, seed: int, own: Sequence[str]
) -> dict[str, Any]:
    """Return the description of an agent. ``own`` names the networks that its user built."""
    spaces.check_keys(described := [spaces.describe(space) for space in both])
    return {
        "spaces": described,
        "network": settings.network,
        "settings": settings.as_arguments(),
        "seed": seed,
        "own": list(own),
    }


def arguments(
    description: Mapping[str, Any], state: Mapping[str, Tensor], own: Mapping[str, nn.Module | None]
) -> dict[str, Any]:
    """Return the arguments that build the described agent, if the state can belong to it."""
    description = migrate("agent description", description, headers.version_of(state))
    given = {name: module for name, module in own.items() if module is not None}
    if set(given) != set(description["own"]):
        needed = " and ".join(f"{name}=" for name in description["own"]) or "no module"
        raise ValueError(
            f"a file holds weights and no code, so this agent must be loaded with {needed}, as it "
            "was built"
        )
    for name, values in state.items():
        check_finite(name, values)
    both, kind = spaces.Spaces(*map(spaces.rebuild, description["spaces"])), description["network"]
    stored = sum(values.numel() for values in state.values())
    checked = Settings.of(kind, both, **description["settings"])
    layers = len(checked.hidden) + len(checked.channels or ())
    if layers > len(state) or _weights(both, checked, stored, "network" in given) > stored:
        raise ValueError("it describes a larger network than it holds the weights for")
    settings = checked.as_arguments()
    for name, rate in [("network", "rate"), ("critic", "critic_rate")]:
        if isinstance(given.get(name), CreditScheme):  # its rule is part of the state
            del settings[rate]
    network = {"network": "deep", "recurrent": True} if kind == "recurrent" else {"network": kind}
    if "network" in given:
        network = {}
    return {"env": both, "seed": description["seed"], **settings, **network, **given}


def _weights(both: spaces.Spaces, settings: Settings, stored: int, own_actor: bool) -> float:
    """Return a lower bound on the weights of the described network, without building any of it."""
    if max(map(flatdim, both)) > max(stored, 2**16):
        return math.inf
    encoder = ObservationEncoder(both.observation_space)
    inputs = encoder.states if settings.network == "table" else encoder.features
    shared = 0
    if settings.channels and (image := images.image_in(both.observation_space, least_side=1)):
        before, size = image.shape[0], image.shape[1:]
        for filters in settings.channels:
            shared += before * filters * images.window(min(size))[0] ** 2
            before, size = filters, images.shrunk(*size)
        inputs = before * math.prod(size)
    sizes = [inputs, *settings.hidden, 1 if own_actor else policy_for(both.action_space).outputs]
    recurrent = settings.hidden[0] ** 2 if settings.network == "recurrent" else 0
    return shared + recurrent + sum(before * after for before, after in itertools.pairwise(sizes))


@contextmanager
def blaming(path: StrPath) -> Iterator[None]:
    """Turn whatever goes wrong in the block into an error about the file."""
    try:
        yield
    except Exception as error:  # a damaged description can fail with any type
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"cannot load the agent in {path}: {reason}") from error


def pack(rng: np.random.Generator, statistics: wrappers.Statistics, strict: bool) -> Tensor:
    """Return the header with the random state, the wrappers' statistics and ``strict``."""
    values = {"random": rng.bit_generator.state, "strict": strict}
    return headers.pack(values | ({"wrappers": statistics} if statistics else {}))


def unpack(packed: Tensor) -> tuple[np.random.Generator, wrappers.Statistics, bool]:
    """Return what :func:`pack` stored."""
    header = headers.unpack(packed)
    rng = np.random.default_rng(0)
    rng.bit_generator.state = header["random"]
    return rng, wrappers.checked(header.get("wrappers", {})), bool(header["strict"])
