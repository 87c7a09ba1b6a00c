"""The punishment rule of Bedaux and van Leeuwen."""

from dataclasses import dataclass

from torch_hebb._checks import check_number
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class AntiHebbian(Rule):
    """An anti-Hebbian rule for punishment, which makes a network try another answer.

        Δw_ij = −ρ (x_i − α) x_j

    The rule weakens the active inputs of a firing neuron and strengthens those of a silent one, so
    that each neuron comes to fire a fraction α of the time. It is eq. 36 of Bedaux and van Leeuwen,
    *Biologically inspired learning in a layered neural net*. In either coding, x_i is 1 for a
    firing neuron and 0 for a silent one.

    Args:
        rate: The learning rate. The layer divides it by its ``active_inputs`` to get ρ.
        activity: The target fraction α of firing neurons. With :class:`KWinners` the default is
            k/N, since any other value makes the weights drift. Otherwise it is 0.1.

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
        """Return the target activity α in a layer with the given ``winner_share``."""
        return (winner_share or 0.1) if self.activity is None else self.activity

    def factors(self, activity: Activity) -> Factors:
        return Factors(post=self.target(activity.winner_share) - activity.firing, pre=activity.pre)
