"""Storkey's rule, the usual one-pass improvement on Hopfield's."""

from dataclasses import dataclass
from typing import ClassVar

from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class Storkey(Rule):
    """Storkey's rule: the Hopfield rule minus the crosstalk that the two neurons already receive.

        Δw_ij = η (ξ_i ξ_j − ξ_i h_ji − h_ij ξ_j),    h_ij = Σ_{k≠i,j} w_ik ξ_k

    Storkey (1997) gives it with η = 1/N, for a ±1 recurrent layer without self-connections. Since
    ξ_j² = 1, leaving out k = j adds w_ij + w_ji. That sum is taken as 2 w_ij, which is exact while
    the mask is symmetric. The rule does not count as ``local`` here, because it reads the
    presynaptic neuron's potential.

    Args:
        rate: The learning rate. The layer divides it by its ``active_inputs`` to get η.

    Example:
        >>> import torch, torch_hebb as th
        >>> memory = th.DilutedRecurrent(2, activation=th.Sign(), hebbian=Storkey(rate=0.5))
        >>> memory.store(torch.tensor([1, -1]))
        >>> memory.weight.tolist()
        [[0.0, -0.5], [-0.5, 0.0]]
    """

    rate: float = 1.0
    local: ClassVar[bool] = False

    def factors(self, activity: Activity) -> list[Factors]:
        spin, potential = activity.spin, activity.potential
        if activity.pre.shape != potential.shape:
            raise ValueError(
                "Storkey's rule needs the potential of every presynaptic neuron, so it works only "
                f"in a DilutedRecurrent; got the shape {spin.shape[1], activity.pre.shape[1]}"
            )
        return [
            Factors(post=spin - potential, pre=activity.pre, decay=-2.0),
            Factors(post=-spin, pre=potential),
        ]
