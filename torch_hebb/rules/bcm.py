"""The rule of Bienenstock, Cooper and Munro."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torch_hebb._checks import check_number
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class BCM(Rule):
    """Strengthen strong responses and weaken weak ones, around a threshold that slides.

        Δw_ij = η x_i (x_i − φ_i) x_j        φ_i ← φ_i + λ (⟨x_i²⟩ − φ_i)

    Bienenstock, Cooper and Munro, *Theory for the development of neuron selectivity* (1982), in
    the form of Intrator and Cooper (1992). ⟨·⟩ is the mean over the batch, and φ starts at that of
    the first. A neuron comes to answer one of several independent patterns, with strength
    1 / its probability. Give the layer a graded activation, such as ``nn.ReLU()``.

    Args:
        rate: η times the layer's ``active_inputs``.
        tracking: λ, the share of the way that φ moves at each update. The rule is stable only if
            φ follows faster than the weights change.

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
