"""An unsupervised rule that decorrelates the neurons of a reservoir."""

from dataclasses import dataclass
from typing import ClassVar

from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class AntiOja(Rule):
    """Oja's rule with the opposite sign: weaken the synapses between neurons that act alike.

        Δw_ij = −η y_i (x_j − y_i w_ij)

    Here y is the neuron's output. The rule is used to prepare echo state networks. Its second term
    makes the weights grow, so it has no stable fixed point: apply it for a limited time before the
    read-out learns, or set ``bounds``.

    Args:
        rate: η times the layer's ``active_inputs``.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(2, 1, hebbian=AntiOja(rate=0.25), active_inputs=1)
        >>> _ = layer.weight.copy_(torch.tensor([[1.0, 0.0]]))
        >>> layer.impose(pre=torch.tensor([3.0, 1.0]), post=torch.tensor([2.0]))
        >>> layer.hebbian_update()
        >>> layer.weight.tolist()
        [[0.5, -0.5]]
    """

    rate: float = 0.002
    unsupervised: ClassVar[bool] = True

    def factors(self, activity: Activity) -> Factors:
        return Factors(post=-activity.post, pre=activity.pre, decay=-activity.post.square())
