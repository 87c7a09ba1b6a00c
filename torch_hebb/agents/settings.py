"""An agent's settings: which network suits which spaces, and the defaults that go with each."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gymnasium import spaces

from torch_hebb._checks import check_count, check_number
from torch_hebb.agents.observations import ObservationEncoder

MOST_STATES = 2048
"""Beyond this many combinations of discrete values, generalizing pays more than a table does."""

MOST_FEATURES = 6
"""Beyond this many features, random centres cover the observations too thinly."""

_ACTOR_CRITIC = {"rate": 0.001, "critic_rate": 0.003, "trace_decay": 0.8, "exploration": 0.01}

DEFAULTS: dict[str, dict[str, Any]] = {
    "table": {"rate": 0.7, "trace_decay": 0.4, "exploration": 0.02},
    "sparse": {
        "hidden": (2048,),
        "winners": 32,
        "rate": 0.5,
        "trace_decay": 0.9,
        "exploration": 0.1,
    },
    "deep": {**_ACTOR_CRITIC, "hidden": (64, 64), "dilution": 0.25},
    "recurrent": {**_ACTOR_CRITIC, "hidden": (64,), "dilution": 0.25},
    "own": _ACTOR_CRITIC,
}
"""The settings that each kind of network has, besides the discount."""


@dataclass(frozen=True)
class Settings:
    """What :class:`~torch_hebb.Agent` was built with, including the defaults that it chose.

    A setting that does not apply to the kind of network is left at zero or empty.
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

    @classmethod
    def of(cls, network: str, discount: float, given: Mapping[str, Any]) -> "Settings":
        """Fill in the defaults for those settings that are None, and check all."""
        if network not in DEFAULTS:
            raise ValueError(
                f"network must be 'auto', 'table', 'sparse', 'deep' or a module, got {network!r}"
            )
        chosen = dict(DEFAULTS[network])
        for name, value in given.items():
            if value is not None and name not in chosen:
                raise ValueError(
                    f"{name} does not apply to the {network} network, whose settings are "
                    f"{', '.join(chosen)} and discount; leave it out, or choose another network"
                )
            if value is not None:
                chosen[name] = _checked(name, value)
        settings = cls(network, check_number("discount", discount, 0, 1), **chosen)
        if network in ("sparse", "recurrent") and len(settings.hidden) != 1:
            raise ValueError(
                f"the {network} network has one hidden layer, got hidden={list(settings.hidden)}"
            )
        return settings

    def as_arguments(self) -> dict[str, Any]:
        """Return the settings that apply to this kind of network, as plain values."""
        return {
            name: value
            for name, value in dataclasses.asdict(self).items()
            if name == "discount" or name in DEFAULTS[self.network]
        }


def _checked(name: str, value: Any) -> Any:
    if name == "hidden":
        sizes = value if isinstance(value, list | tuple) else [value]
        return tuple(check_count("each size in hidden", size) for size in sizes)
    if name == "winners":
        return check_count(name, value)
    return check_number(name, value, 0, 1)


def suitable_network(encoder: ObservationEncoder, observations: spaces.Space, actions: Any) -> str:
    """Return the kind of network that learns soonest in spaces like these."""
    if not isinstance(actions, spaces.Discrete):
        return "deep"
    if isinstance(observations, spaces.Discrete) or encoder.states <= MOST_STATES:
        return "table"
    return "sparse" if encoder.features <= MOST_FEATURES else "deep"
