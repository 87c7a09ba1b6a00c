"""Synaptic scaling."""

import math
from dataclasses import dataclass

from torch_hebb.rules.transform import Change, Neurons, State, Transform


@dataclass(frozen=True)
class SynapticScaling(Transform):
    """Multiply all of a neuron's plastic weights by one factor, which holds their total strength.

        w′ = w + Δw,    w_ij ← w′_ij (1 + λ (total / ‖w′_i‖ − 1))

    The synapses of a neuron then compete, and keep their ratios and their signs, as in Turrigiano
    et al., *Activity-dependent scaling of quantal amplitude in neocortical neurons* (1998). The
    scaling follows the total weight here, and not the firing rate.

    Args:
        total: The norm ‖w_i‖ that each neuron's weights are to have.
        tracking: λ, the share of the distance to that norm which one update covers.
        order: 1 for the sum of the absolute weights, or 2 for their Euclidean length.

    Example:
        >>> import torch, torch_hebb as th
        >>> rule = th.rules.chain(th.rules.PlainHebbian(), SynapticScaling(total=2.0))
        >>> layer = th.DilutedLinear(2, 1, hebbian=rule)
        >>> _ = layer.weight.fill_(1)
        >>> layer.impose(torch.tensor([2.0, 0.0]), torch.ones(1))
        >>> layer.hebbian_update()
        >>> layer.weight.tolist()
        [[1.5, 0.5]]
    """

    total: float = 1.0
    tracking: float = 1.0
    order: float = 1.0

    def __post_init__(self) -> None:
        if not (
            0 < self.total < math.inf and 0 <= self.tracking <= 1 and 0 < self.order < math.inf
        ):
            raise ValueError(
                f"total and order must be positive, and tracking in [0, 1], got {self!r}"
            )

    def update_neurons(
        self, change: Change, neurons: Neurons, state: State
    ) -> tuple[Change, State]:
        weight = neurons.weight
        kept = 1 if change.decay is None else 1 - neurons.spread(change.decay)
        moved = kept * weight + change.values
        norm = neurons.sum(moved.abs() ** self.order) ** (1 / self.order)
        factor = (1 + self.tracking * (self.total / norm - 1)).where(norm > 0, 1)
        return change._replace(values=moved * neurons.spread(factor) - weight, decay=None), state
