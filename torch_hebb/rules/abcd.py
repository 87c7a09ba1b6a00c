"""The rules of Stariolo and Tsallis, *Optimal Hebbian learning rules and the role of asymmetry*."""

from dataclasses import dataclass
from typing import Self

import torch

from torch_hebb._checks import check_number
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class ABCD(Rule):
    """The most general Hebbian rule that reads only the binary states of a synapse's two neurons.

        Δw_ij = η (A + B ξ_i + C ξ_j + D ξ_i ξ_j)

    This is eq. 2 of Stariolo and Tsallis, *Optimal Hebbian learning rules and the role of
    asymmetry*, where η = 1/N. In either coding, ξ is +1 for a firing neuron and −1 for a silent
    one, and an input counts as firing when it is positive. The defaults give the rule of the
    Hopfield network.

    Args:
        constant: The constant term A.
        post: The coefficient B of the postsynaptic state.
        pre: The coefficient C of the presynaptic state.
        product: The coefficient D of their product.
        rate: The learning rate. The layer divides it by its ``active_inputs`` to get η.

    Example:
        >>> ABCD.optimal(bias=0.5, asymmetry=3.0)
        ABCD(constant=0.25, post=-0.75, pre=-0.25, product=1.0, rate=1.0)
    """

    constant: float = 0.0
    post: float = 0.0
    pre: float = 0.0
    product: float = 1.0
    rate: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("constant", "post", "pre", "product"):
            check_number(name, getattr(self, name))

    @classmethod
    def hebb(cls, rate: float = 1.0) -> Self:
        """Return Hebb's original rule: a synapse grows only when both of its neurons fire."""
        return cls(0.25, 0.25, 0.25, 0.25, rate)

    @classmethod
    def hopfield(cls, rate: float = 1.0) -> Self:
        """Return the rule of the Hopfield network, Δw_ij = η ξ_i ξ_j."""
        return cls(rate=rate)

    @classmethod
    def amit_gutfreund_sompolinsky(cls, bias: float, rate: float = 1.0) -> Self:
        """Return the covariance rule η (ξ_i − a)(ξ_j − a), for patterns of mean ``bias`` = a."""
        return cls.optimal(bias, 1.0, rate)

    @classmethod
    def optimal(cls, bias: float, asymmetry: float = 1.0, rate: float = 1.0) -> Self:
        """Return the rule of greatest capacity for patterns of mean a and a given asymmetry γ.

        By eqs. 11 to 13, A = a², B = γC and C = −2a / (γ + 1). At a fixed load, the crosstalk of
        this rule does not grow with the number of patterns, and it is least at γ = 1. Give the
        memory ``offset=bias`` and the threshold from :func:`theory.optimal_threshold`.

        Args:
            bias: The mean a of the ±1 patterns.
            asymmetry: The ratio γ = B / C. At 1 the weights are symmetric.
            rate: The learning rate.
        """
        bias = check_number("bias", bias, -1, 1)
        if check_number("asymmetry", asymmetry) == -1 and bias:
            raise ValueError(
                "asymmetry must not be −1 for biased patterns: B and C would be infinite, and the "
                "capacity is zero there"
            )
        pre = -2 * bias / (asymmetry + 1) if bias else 0.0
        return cls(bias**2, asymmetry * pre, pre, 1.0, rate)

    def factors(self, activity: Activity) -> list[Factors]:
        post, pre = activity.spin, 2 * activity.pre.sign().relu_() - 1
        terms = [Factors(post=self.pre + self.product * post, pre=pre)]
        if self.constant or self.post:
            terms.append(Factors(post=self.constant + self.post * post, pre=torch.ones_like(pre)))
        return terms
