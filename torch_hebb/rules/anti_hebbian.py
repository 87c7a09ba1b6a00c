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
        activity: α, the fraction of neurons that fire under lasting punishment. By default it is
            k/N with :class:`KWinners`, where any other value makes the weights drift, else 0.1.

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

    rate: float = 0.4
    activity: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.activity is not None:
            check_number("activity", self.activity, 0, 1)

    def target(self, winner_share: float | None) -> float:
        """α in a layer with the given ``winner_share``."""
        return (winner_share or 0.1) if self.activity is None else self.activity

    def factors(self, activity: Activity) -> Factors:
        return Factors(post=self.target(activity.winner_share) - activity.firing, pre=activity.pre)
