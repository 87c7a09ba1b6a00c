"""The punishment rule of Bedaux and van Leeuwen."""

from dataclasses import dataclass

from torch_hebb._checks import check_number
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class AntiHebbian(Rule):
    """Unsettle each neuron's state, so that it fires a set fraction of the time.

        Δw_ij = −ρ (x_i − α) x_j

    Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural net*, eq. 36.
    x_i is 1 for a firing neuron and 0 for a silent one, in either coding.

    Args:
        rate: ρ times the layer's ``active_inputs``.
        activity: α, the fraction of neurons that fire under lasting punishment.

    Example:
        >>> import torch, torch_hebb as th
        >>> rule = AntiHebbian(rate=1.0, activity=0.25)
        >>> layer = th.DilutedLinear(1, 2, anti_hebbian=rule, active_inputs=1)
        >>> _ = layer.weight.zero_()
        >>> layer.impose(pre=torch.tensor([1]), post=torch.tensor([1, 0]))
        >>> layer.anti_hebbian_update()
        >>> layer.weight.tolist()
        [[-0.75], [0.25]]
    """

    rate: float = 0.5
    activity: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("activity", self.activity, 0, 1)

    def factors(self, activity: Activity) -> Factors:
        return Factors(post=self.activity - activity.firing, pre=activity.pre)
