"""The rules of Stariolo and Tsallis, *Optimal Hebbian learning rules and the role of asymmetry*."""

from dataclasses import dataclass
from typing import Self

import torch

from torch_hebb._checks import check_number
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class ABCD(Rule):
    """The most general rule that reads only the states of its two neurons.

        Δw_ij = η (A + B ξ_i + C ξ_j + D ξ_i ξ_j)

    Eq. 2, with η = 1/N. ξ is +1 for a firing neuron and −1 for a silent one, in either coding; an
    input counts as firing when it is positive.

    Args:
        constant: A.
        post: B.
        pre: C.
        product: D.
        rate: η times the layer's ``active_inputs``.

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
        """Hebb's own proposal: a synapse grows when both of its neurons fire."""
        return cls(0.25, 0.25, 0.25, 0.25, rate)

    @classmethod
    def hopfield(cls, rate: float = 1.0) -> Self:
        """ξ_i ξ_j."""
        return cls(rate=rate)

    @classmethod
    def amit_gutfreund_sompolinsky(cls, bias: float, rate: float = 1.0) -> Self:
        """(ξ_i − a)(ξ_j − a), for patterns whose mean is the ``bias`` a."""
        return cls.optimal(bias, 1.0, rate)

    @classmethod
    def optimal(cls, bias: float, asymmetry: float = 1.0, rate: float = 1.0) -> Self:
        """A = a², B = γC and C = −2a / (γ + 1), eqs. 11 to 13, for the bias a and the asymmetry γ.

        Its noise does not grow with the number of patterns at a fixed load, and is least at γ = 1.
        Give the memory ``offset=bias`` and the threshold of :func:`theory.optimal_threshold`.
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
