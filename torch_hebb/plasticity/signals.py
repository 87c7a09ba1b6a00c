"""What counts as a reward or as a signed modulatory signal."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

Reward = float | bool | Sequence[float] | Tensor
"""A reward or a signal, as a user gives it."""

Modulator = float | Tensor
"""A checked one: a number, or a detached tensor."""


def check_reward(reward: Reward) -> Modulator:
    """Return a reward as a float, or as a tensor with a value for each sample, all in [0, 1]."""
    values = _as_modulator("reward", reward)
    if isinstance(values, Tensor) and values.dtype == torch.bool:
        return values
    for value in _extremes(values):
        if not 0 <= value <= 1:
            raise ValueError(
                f"reward must be in [0, 1], from punishment to reward, got {value:g}; a ±1 reward "
                "converts as (reward + 1) / 2, and th.modulate takes a signal of either sign"
            )
    return values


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
    if values.numel() <= 1:
        return (values.item(),) if values.numel() else ()
    return [extreme.item() for extreme in torch.aminmax(values)]
