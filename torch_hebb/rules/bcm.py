"""The rule of Bienenstock, Cooper and Munro."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torch_hebb._checks import check_number
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class BCM(Rule):
    """The BCM rule, which strengthens responses above a sliding threshold and weakens the others.

        Δw_ij = η x_i (x_i − φ_i) x_j        φ_i ← φ_i + λ (⟨x_i²⟩ − φ_i)

    The rule is from Bienenstock, Cooper and Munro, *Theory for the development of neuron
    selectivity* (1982), in the form of Intrator and Cooper (1992). The angle brackets are the mean
    over the batch, and the sliding threshold φ starts at that mean in the first batch. A neuron
    becomes selective for one of several independent patterns, with a response of 1 over that
    pattern's probability. Give the layer a graded activation, such as ``nn.ReLU()``.

    Args:
        rate: The learning rate. The layer divides it by its ``active_inputs`` to get η.
        tracking: The rate λ at which the sliding threshold follows the activity. The rule is stable
            only if the threshold moves faster than the weights.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(2, 1, activation=torch.nn.ReLU(), hebbian=BCM(rate=0.05))
        >>> _ = layer.weight.copy_(torch.tensor([[0.5, 0.4]]))
        >>> for _ in range(300):
        ...     _ = layer(torch.eye(2))
        ...     layer.hebbian_update()
        >>> layer.weight.round(decimals=2).tolist()
        [[2.0, 0.0]]
    """

    rate: float = 0.002
    tracking: float = 0.2
    unsupervised: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("tracking", self.tracking, 0, 1)

    def factors(self, activity: Activity) -> Factors:
        level = activity.traces.get("level", _power(activity))
        return Factors(post=activity.post * (activity.post - level), pre=activity.pre)

    def next_traces(self, activity: Activity) -> Mapping[str, Tensor]:
        power = _power(activity)
        return {
            "level": power.lerp(activity.traces.get("level", power).to(power), 1 - self.tracking)
        }


def _power(activity: Activity) -> Tensor:
    return activity.post.square().mean(0)
