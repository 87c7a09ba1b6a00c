"""The energy-saving rules of Heerema and van Leeuwen, *Derivation of Hebb's rule*."""

from dataclasses import dataclass, field
from typing import ClassVar

import torch

from torch_hebb._checks import check_number
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class EnergySaving(Rule):
    """The delta rule for binary neurons, which moves each neuron's stability toward a margin.

        Δw_ij = η (κ − γ_i)(2x_i − 1) x_j,    γ_i = (h_i − θ_i)(2x_i − 1)

    Heerema and van Leeuwen derive it in *Derivation of Hebb's rule*, eq. 2.66, as the local
    approximation to the change of weights that costs the least energy. It is also the reward rule
    of Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural net*, eq. 35. In
    ±1 coding, x_i takes the place of 2x_i − 1.

    Args:
        rate: The learning rate. The layer divides it by its ``active_inputs`` to get η. At 1, a
            typical sample reaches the margin in one step. From 2 on, the unrectified rule diverges.
        margin: The stability κ that the rule aims for.
        rectify: Whether to change a neuron's synapses only while γ < κ, as the perceptron rule with
            a margin does. The rule stays local, and a memory's capacity rises from 1 toward 2
            patterns per synapse of a neuron.
        default: Marks the rule that a layer has when it is given none. A wrapper uses its own rule
            in the place of that one.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(3, 1, hebbian=EnergySaving(rate=1.0), active_inputs=2)
        >>> _ = layer.weight.zero_()
        >>> layer.impose(pre=torch.tensor([1, 0, 1]), post=torch.tensor([1]))
        >>> layer.hebbian_update()
        >>> layer.weight.tolist()
        [[0.5, 0.0, 0.5]]
    """

    rate: float = 0.5
    margin: float = 1.0
    rectify: bool = False
    default: bool = field(default=False, compare=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("margin", self.margin, 0)

    def factors(self, activity: Activity) -> Factors:
        # κ − γ in two passes and one new tensor, as these take a tenth of a wide layer's step.
        shortfall = activity.threshold - activity.potential
        torch.addcmul(shortfall.new_full((), self.margin), shortfall, activity.spin, out=shortfall)
        if self.rectify:
            shortfall.relu_()
        return Factors(post=shortfall.mul_(activity.spin), pre=activity.pre)


@dataclass(frozen=True)
class NonLocalEnergySaving(Rule):
    """The normalized delta rule, which puts each neuron's stability on the margin in one step.

        Δw_ij = (κ − γ_i)(2x_i − 1) x_j / (c_ij Σ_{k∈V_i} x_k² / c_ik)

    This is eq. 2.39 of Heerema and van Leeuwen, *Derivation of Hebb's rule*, where x_k² = x_k. Of
    all changes that reach the margin, it has the least energy Σ_j c_ij Δw_ij². V_i is the set of
    the neuron's plastic synapses, and c is the layer's ``cost``. A neuron with no active plastic
    synapse does not change.

    Args:
        margin: The stability κ that the rule aims for.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(4, 1, hebbian=NonLocalEnergySaving(margin=3.0))
        >>> _ = layer.weight.zero_()
        >>> layer.impose(pre=torch.tensor([1, 0, 1, 1]), post=torch.tensor([0]))
        >>> layer.hebbian_update()
        >>> layer.weight.tolist()
        [[-1.0, 0.0, -1.0, -1.0]]
    """

    margin: float = 1.0
    scaled: ClassVar[bool] = False
    local: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_number("margin", self.margin, 0)

    def factors(self, activity: Activity) -> Factors:
        error = (self.margin - activity.stability) * activity.spin
        reach = activity.plastic_sum(activity.pre.square())
        return Factors(post=torch.where(reach > 0, error / reach, 0), pre=activity.pre)
