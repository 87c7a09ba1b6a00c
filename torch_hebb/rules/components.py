"""Unsupervised rules that find the principal components of their input."""

from dataclasses import dataclass
from typing import ClassVar

from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class Oja(Rule):
    """Oja's rule: Hebbian learning with a decay that keeps each neuron's weights at unit length.

        Δw_ij = η h_i (x_j − h_i w_ij)

    The rule is from Oja, *A simplified neuron model as a principal component analyzer* (1982). On
    centred inputs, every neuron finds the first principal component. The paper's neuron is linear,
    so the rule reads the potential h, whatever the activation.

    Args:
        rate: The learning rate. The layer divides it by its ``active_inputs`` to get η.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(2, 1, hebbian=Oja(rate=0.25), active_inputs=1)
        >>> _ = layer.weight.copy_(torch.tensor([[1.0, 0.0]]))
        >>> _ = layer(torch.tensor([2.0, 1.0]))
        >>> layer.hebbian_update()
        >>> layer.weight.tolist()
        [[1.0, 0.5]]
    """

    rate: float = 0.002
    unsupervised: ClassVar[bool] = True

    def factors(self, activity: Activity) -> Factors:
        h = activity.potential
        return Factors(post=h, pre=activity.pre, decay=h.square())


@dataclass(frozen=True)
class Sanger(Rule):
    """Sanger's rule, or the generalized Hebbian algorithm, which finds the principal components.

        Δw_ij = η h_i (x_j − Σ_{k≤i} h_k w_kj)

    The rule is from Sanger, *Optimal unsupervised learning in a single-layer linear feedforward
    neural network* (1989). Each neuron applies Oja's rule to what the earlier neurons leave
    unexplained, so on centred inputs neuron i finds the i-th principal component. The rule reads
    the weights of other neurons, so it is not local.

    Args:
        rate: The learning rate. The layer divides it by its ``active_inputs`` to get η.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(2, 2, hebbian=Sanger(rate=0.25), active_inputs=1)
        >>> _ = layer.weight.copy_(torch.eye(2))
        >>> _ = layer(torch.tensor([2.0, 1.0]))
        >>> layer.hebbian_update()
        >>> layer.weight.tolist()
        [[1.0, 0.5], [0.0, 1.0]]
    """

    rate: float = 0.002
    unsupervised: ClassVar[bool] = True
    local: ClassVar[bool] = False

    def factors(self, activity: Activity) -> Factors:
        h = activity.potential
        return Factors(post=h, pre=activity.pre, decay=h.square(), lateral=h)
