"""An agent's settings: which network suits which spaces, and the defaults that go with each."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from gymnasium.spaces import Box, Discrete
from torch import nn

from torch_hebb._checks import check_count, check_number
from torch_hebb.agents import images
from torch_hebb.agents.actions import LEAST_NOISE
from torch_hebb.agents.observations import ObservationEncoder
from torch_hebb.agents.spaces import Spaces
from torch_hebb.nn.rnn.layer import DilutedRNN

MOST_STATES = 2048
"""Beyond this many combinations of discrete values, generalizing pays more than a table does."""

MOST_FEATURES = 5
"""Beyond this many features, random centres cover the observations too thinly."""

_ACTOR_CRITIC = {"rate": 0.001, "critic_rate": 0.003, "trace_decay": 0.8, "exploration": 0.05}

DEFAULTS: dict[str, dict[str, Any]] = {
    "table": {"rate": 0.8, "trace_decay": 0.35, "exploration": 0.02},
    "sparse": {
        "hidden": (2048,),
        "winners": 32,
        "rate": 0.5,
        "trace_decay": 0.9,
        "exploration": 0.05,
    },
    "deep": {**_ACTOR_CRITIC, "hidden": (64, 64), "dilution": 0.25},
    "recurrent": {**_ACTOR_CRITIC, "hidden": (64, 64), "dilution": 0.25},
    "own": _ACTOR_CRITIC,
}
"""The settings that each kind of network has, besides the discount."""

DISCOUNT = 0.99

CONTINUOUS = {"rate": 0.0007, "critic_rate": 0.002, "exploration": 0.01}
"""What differs for Box actions, whose credit is noisier."""

SHORT_STEP, MOST_STRETCH = 0.03, 4.0
"""A time step counts as short below so many seconds, and as at most so many times shorter."""

CONTINUOUS_HIDDEN = 128, 128

NOISE_SUM, NOISE_RANGE = 1.5, (0.3, 0.5)
"""The elements of a Box action share this much initial noise, and each gets a part in this range.

With less, a body of few joints learns only to stand. With more, one of many joints falls over.
"""

VISUAL = {"rate": 0.003, "critic_rate": 0.006, "trace_decay": 0.7, "exploration": 0.1}
"""What differs for an image with other actions, as a step is spread over many more synapses."""


@dataclass(frozen=True)
class Settings:
    """What :class:`~torch_hebb.Agent` was built with, including the defaults that it chose.

    A setting that does not apply to the kind of network is left at zero, empty or None.
    """

    network: str
    discount: float
    rate: float
    trace_decay: float
    exploration: float
    critic_rate: float = 0.0
    hidden: tuple[int, ...] = ()
    winners: int = 0
    dilution: float = 0.0
    channels: tuple[int, ...] | None = None
    action_noise: float | None = None

    @classmethod
    def of(
        cls, network: str, spaces: Spaces, time_step: float | None = None, /, **given: Any
    ) -> "Settings":
        """Fill in the defaults for those settings that are None, and check all."""
        chosen = defaults(network, spaces, time_step)
        for name, value in given.items():
            if value is None or (name == "channels" and name not in chosen and not value):
                continue  # any network can do without convolutions
            if name not in chosen:
                raise ValueError(
                    f"{name} does not apply to the {network} network, whose settings in these "
                    f"spaces are {', '.join(chosen)}; leave it out, or choose "
                    "another network"
                )
            chosen[name] = _checked(name, value)
        if network == "deep" and chosen.get("channels") and given.get("hidden") is None:
            chosen["hidden"] = chosen["hidden"][1:]  # convolutions take the first one's place
        settings = cls(network, **chosen)
        if network == "recurrent" and not settings.hidden:
            raise ValueError("hidden must hold at least the size of the recurrent layer")
        if network == "sparse" and len(settings.hidden) != 1:
            raise ValueError(
                f"the {network} network has one hidden layer, got hidden={list(settings.hidden)}"
            )
        return settings

    def as_arguments(self) -> dict[str, Any]:
        """Return the settings that apply to this kind of network, as plain values."""
        names = {"discount", *DEFAULTS[self.network], "channels", "action_noise"}
        values = dataclasses.asdict(self).items()
        return {name: value for name, value in values if name in names and value is not None}


def defaults(network: str, spaces: Spaces, time_step: float | None = None) -> dict[str, Any]:
    """Return the settings of a kind of network in these spaces, with steps of so many seconds."""
    chosen = {**DEFAULTS[network], "discount": DISCOUNT}
    if network in ("table", "sparse"):
        return chosen
    if isinstance(spaces.action_space, Box):
        noise = NOISE_SUM / max(math.prod(spaces.action_space.shape), 1)
        chosen |= CONTINUOUS | {"action_noise": min(max(noise, NOISE_RANGE[0]), NOISE_RANGE[1])}
        if "hidden" in chosen:
            chosen["hidden"] = CONTINUOUS_HIDDEN
        if time_step is not None and time_step < SHORT_STEP:
            chosen |= _stretched(chosen, min(SHORT_STEP / time_step, MOST_STRETCH))
    elif images.image_in(spaces.observation_space):
        chosen |= VISUAL
    if "dilution" in chosen and images.image_in(spaces.observation_space, least_side=1):
        chosen["channels"] = images.default_channels(images.image_in(spaces.observation_space))
    return chosen


def _stretched(chosen: dict[str, Any], stretch: float) -> dict[str, float]:
    """Return what differs if a movement takes ``stretch`` times as many steps.

    The traces keep their length in seconds, so that they still reach from an action to its effect.
    The discount's horizon grows by the root of that factor, and the critic slows by the same.
    """
    root = math.sqrt(stretch)
    return {
        "trace_decay": round(chosen["trace_decay"] ** (1 / stretch), 2),
        "discount": round(chosen["discount"] ** (1 / root), 3),
        "critic_rate": round(chosen["critic_rate"] / root, 4),
    }


def _checked(name: str, value: Any) -> Any:
    if name in ("hidden", "channels"):
        sizes = value if isinstance(value, list | tuple) else [value]
        return tuple(check_count(f"each size in {name}", size) for size in sizes)
    if name == "winners":
        return check_count(name, value)
    if name == "action_noise" and not LEAST_NOISE < check_number(name, value) < 1:
        raise ValueError(f"action_noise must lie between {LEAST_NOISE} and 1, got {value}")
    return check_number(name, value, 0, 1)


def kind_of_network(network: str | nn.Module, critic: nn.Module | None, recurrent: bool) -> str:
    """Return the kind of network that an agent's arguments ask for, or "" if they leave it open."""
    own = isinstance(network, nn.Module)
    if not own and network not in ("auto", "table", "sparse", "deep"):
        raise ValueError(
            f"network must be 'auto', 'table', 'sparse', 'deep' or a module, got {network!r}"
        )
    if network in ("table", "sparse") and (recurrent or critic is not None):
        raise ValueError(
            f"recurrent=True and a critic go with network='deep' or a module, got {network!r}"
        )
    if isinstance(network, nn.Module):
        remembers = any(isinstance(module, DilutedRNN) for module in network.modules())
        if recurrent and not remembers:
            raise ValueError("with recurrent=True, network must hold a DilutedRNN(stateful=True)")
        return "own" if critic is not None else "recurrent" if remembers else "deep"
    if recurrent:
        return "recurrent"
    return "deep" if critic is not None else network.removeprefix("auto")


def suitable_network(encoder: ObservationEncoder, spaces: Spaces) -> str:
    """Return the kind of network that learns most reliably in spaces like these."""
    if not isinstance(spaces.action_space, Discrete):
        return "deep"
    if isinstance(spaces.observation_space, Discrete) or encoder.states <= MOST_STATES:
        return "table"
    return "sparse" if encoder.features <= MOST_FEATURES else "deep"
