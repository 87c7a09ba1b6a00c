"""Transforms that keep a change, or the weight that it leads to, within limits."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hebb.rules.transform import Change, Neurons, State, Transform


@dataclass(frozen=True)
class Clip(Transform):
    """Clip the change of each weight and threshold in one update to ±limit.

    Args:
        limit: The largest change.
    """

    limit: float

    def __post_init__(self) -> None:
        if not self.limit >= 0:
            raise ValueError(f"limit must be at least 0, got {self.limit}")

    def update(self, change: Tensor, weight: Tensor, state: State) -> tuple[Tensor, State]:
        return change.clamp(-self.limit, self.limit), state

    def update_neurons(
        self, change: Change, neurons: Neurons, state: State
    ) -> tuple[Change, State]:
        if change.bias is not None:
            change = change._replace(bias=change.bias.clamp(-self.limit, self.limit))
        return super().update_neurons(change, neurons, state)


@dataclass(frozen=True)
class SoftBounds(Transform):
    """Slow a weight down as it nears a bound.

        Δw ← Δw u^μ if Δw > 0, else Δw (1 − u)^μ,    u = (highest − w) / (highest − lowest)

    This is the weight dependence of Gütig et al., *Learning input correlations through nonlinear
    temporally asymmetric Hebbian plasticity* (2003). No change carries a weight past a bound.

    Args:
        lowest: The bound that depression approaches.
        highest: The bound that potentiation approaches.
        exponent: μ. At 1 the rule is multiplicative, and at 0 it is additive with hard bounds.

    Example:
        >>> change, weight = torch.tensor([0.5, -0.5]), torch.tensor([0.75, 0.75])
        >>> SoftBounds().update(change, weight, {})[0].tolist()
        [0.125, -0.375]
    """

    lowest: float = 0.0
    highest: float = 1.0
    exponent: float = 1.0

    def __post_init__(self) -> None:
        if not -math.inf < self.lowest < self.highest < math.inf:
            raise ValueError(
                f"the bounds must be finite with lowest < highest, got {self.lowest} and "
                f"{self.highest}"
            )
        if not self.exponent >= 0:
            raise ValueError(f"exponent must be at least 0, got {self.exponent}")

    def update(self, change: Tensor, weight: Tensor, state: State) -> tuple[Tensor, State]:
        room = torch.where(change > 0, self.highest - weight, weight - self.lowest).clamp(min=0)
        share = (room / (self.highest - self.lowest)).clamp(max=1) ** self.exponent
        return torch.clamp(change * share, -room, room), state
