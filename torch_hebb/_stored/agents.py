"""Agents of earlier formats. Format 2 was the first to have them."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb._stored import Data, headers

FORMER = {"channels": (), "action_noise": 0.525}
"""What an agent of format 2 had, which knew neither setting."""

FORMER_HIDDEN = {"deep": (64, 64), "recurrent": (64,)}
"""The hidden layers that format 2 built by default."""


def count_terminations(state: Data) -> Data:
    """Add the count of terminations to the three statistics of an actor-critic's errors."""
    errors = state.get(key := "learner.errors._extra_state")
    if not isinstance(errors, Tensor) or errors.shape != (3,):
        return state
    return state | {key: nn.functional.pad(errors, (0, 1))}


def add_guards(state: Data) -> Data:
    """Add what the statistics of rewards and observations need in order to know a wild sample.

    The largest return stands in for the largest reward, and whatever has varied counts as settled.
    """
    added = {}
    returns = state.get(key := "learner.returns._extra_state")
    if isinstance(returns, Tensor) and returns.shape == (5,):
        added[key] = torch.cat([returns, returns[2:3], 2 * (returns[:1] > 0)])
    moments = state.get(key := "learner.standardizer._extra_state")
    if isinstance(moments, Tensor) and moments.ndim == 2 and len(moments) == 3:
        added[key] = torch.cat([moments, moments[1:2], 2 * (moments[2:] > 0)])
    return state | added


def to_format_4(state: Data) -> Data:
    """Add the guards, and go on passing over a mask that comes with Box actions."""
    if headers.KEY in state:
        header = {"strict": False} | headers.unpack(state[headers.KEY])
        state = state | {headers.KEY: headers.pack(header)}
    return add_guards(state)


def complete_description(description: Data) -> Data:
    """Fill in the settings that format 2 lacked. Format 3 kept such gaps if it saved them again."""
    continuous = "Box" in description["spaces"][1]
    return description | {"settings": _completed(description["settings"], continuous)}


def _completed(settings: Data, continuous: bool) -> Data:
    return (FORMER if continuous else {"channels": FORMER["channels"]}) | settings


def pack_learner(agent: Data) -> Data:
    """Replace the inner objects of a pickled agent by its settings and their state dicts."""
    modules, then = agent["_modules"], vars(agent["settings"])
    learner, kind = modules["learner"], then["network"]
    unused = {
        "table": ("critic_rate", "hidden", "winners", "dilution"),
        "sparse": ("critic_rate", "dilution"),
        "own": ("hidden", "winners", "dilution"),
    }.get(kind, ("winners",))
    settings = {k: v for k, v in then.items() if v is not None and k not in ("network", *unused)}
    pathways = {"network": "actor", "critic": "critic"}
    inner = nn.ModuleDict({name: modules[name] for name in ("learner", "progress")})
    packed = {
        "network": kind,
        "settings": _completed(settings, type(learner.policy).__name__ == "Gaussian"),
        "own": {name: getattr(learner, pathways[name]).network for name in agent["_own"]},
        "state": add_guards(count_terminations(inner.state_dict())),
    }
    return (
        {"_waiting": None, "strict": False, "_given": ["hidden", *FORMER]}
        | agent
        | {"_modules": modules | dict.fromkeys(inner), "_packed": packed}
        | {"spaces": tuple(agent["spaces"])}
    )


def fitting_learner(
    learner: Any, build: Callable[[Any], nn.Module], given: Collection[str], state: Data
) -> Any:
    """Return ``learner``, or the default network of format 2 if a state dict is that of one.

    No version can tell, as such a network keeps its sizes when a later release saves it again.

    Args:
        learner: The agent's learner.
        build: Makes a learner from settings.
        given: The settings that the user chose, which stay as they are.
        state: The agent's entries of the state dict.
    """
    settings = learner.settings
    if settings.network in ("table", "sparse") or _fits(learner, state):
        return learner
    then = FORMER | {"hidden": FORMER_HIDDEN.get(settings.network, ())}
    changed = {k: v for k, v in then.items() if k not in given and getattr(settings, k) is not None}
    if not _fits(former := build(dataclasses.replace(settings, **changed)), state):
        return learner
    return former.to(next(learner.parameters())).train(learner.training)


def _fits(learner: nn.Module, state: Mapping[str, Any]) -> bool:
    """Return whether an agent's state has every weight of a learner, in its shape."""
    return all(
        getattr(state.get(name), "shape", None) == weight.shape
        for name, weight in learner.named_parameters("learner")
        if name.endswith("weight")
    )
