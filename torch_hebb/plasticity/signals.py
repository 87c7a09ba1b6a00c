"""What counts as a reward or as a signed modulatory signal."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

Reward = float | bool | Sequence[float] | Tensor
"""A reward or a signal, as a user gives it."""

Modulator = float | Tensor
"""A checked one: a number, or a detached tensor."""

LARGEST_REWARD = 1e30
"""A larger one is refused, as sums of its square could overflow."""


class Signal(NamedTuple):
    """A checked global signal.

    Attributes:
        value: A reward, or a factor of any sign.
        signed: Whether it is such a factor, which multiplies one rule.
        slot: The rule that a signed signal multiplies.
        deferred: Whether it only stands in for one that will come later, through a trace.
        stray: A reward outside of [0, 1], if there is one. Only a wrapper's choice takes those.
    """

    value: Modulator
    signed: bool = False
    slot: str = "hebbian"
    deferred: bool = False
    stray: float | None = None

    @classmethod
    def of_reward(cls, reward: Reward) -> Self:
        """Check a reward, which must be finite."""
        values, stray = _as_modulator("reward", reward), None
        if not (isinstance(values, Tensor) and values.dtype == torch.bool):
            for value in _extremes(values):
                if not abs(value) < LARGEST_REWARD:
                    raise ValueError(
                        f"reward must be finite, and below {LARGEST_REWARD:g} in size, got "
                        f"{value:g}; no weight was changed"
                    )
                stray = stray if 0 <= value <= 1 else value
        return cls(values, stray=stray)

    def share(self) -> Modulator:
        """Return a reward as the share of the Hebbian rule, or refuse it if it can be none."""
        if self.stray is not None:
            raise ValueError(
                f"reward must be in [0, 1], from punishment to reward, got {self.stray:g}; a ±1 "
                "reward converts as (reward + 1) / 2, and th.modulate takes a signal of either "
                "sign. Only the guess of a Choice in a wrapper such as th.Feedback takes any range"
            )
        return self.value

    @classmethod
    def of(cls, reward: Reward | None, signal: Reward | None) -> Self:
        """Check the arguments of a method that takes either a reward or a signed signal."""
        if signal is None and reward is not None:
            return cls.of_reward(reward)
        if reward is None and signal is not None:
            return cls(check_signal(signal), signed=True)
        raise TypeError("give either a reward or a signal= of any sign, and not both")


def power_of(modulator: Modulator, samples: int) -> Modulator:
    """Return the sum over the samples of a squared modulator, which may have many values each."""
    return samples * (modulator.square().mean() if isinstance(modulator, Tensor) else modulator**2)


def check_reward(reward: Reward) -> Modulator:
    """Return a reward as a float, or as a tensor with a value for each sample, all in [0, 1]."""
    return Signal.of_reward(reward).share()


def check_signal(signal: Reward) -> Modulator:
    """Return a signal of either sign as a float or a tensor, or refuse it unless it is finite."""
    values = _as_modulator("signal", signal)
    for value in _extremes(values):
        if not math.isfinite(value):
            raise ValueError(f"signal must be finite, got {value:g}; no weight was changed")
    return values


def _as_modulator(name: str, given: Reward) -> Modulator:
    if isinstance(given, int | float):
        return float(given)
    if not isinstance(given, Tensor):
        try:
            given = torch.tensor(given, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a number, or one for each sample, got {given!r}"
            ) from error
    if given.is_complex():
        raise TypeError(f"{name} must be real, got {given.dtype}")
    if given.ndim == 0:
        return float(given.item())
    return given.detach() if given.requires_grad else given


def _extremes(values: Modulator) -> Sequence[float]:
    if not isinstance(values, Tensor):
        return (values,)
    if values.numel() <= 16:  # a few are quicker to check one by one
        return values.flatten().tolist()
    return torch.stack(torch.aminmax(values)).tolist()
