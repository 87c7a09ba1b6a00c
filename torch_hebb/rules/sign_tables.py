"""The 81 tables of signs that section 2.3 of *Derivation of Hebb's rule* considers."""

import itertools
from dataclasses import dataclass
from typing import Self

from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class SignTable(Rule):
    """A rule that strengthens, weakens or keeps a synapse by the states of its two neurons alone.

        Δw_ij = ε · signs[2x_i + x_j]

    This is eq. 2.16 of Heerema and van Leeuwen, *Derivation of Hebb's rule*. In either coding, x is
    1 for a firing neuron and 0 for a silent one, and an input counts as firing when it is positive.

    Args:
        signs: The sign of the change, −1, 0 or 1, for (x_i, x_j) = (0, 0), (0, 1), (1, 0) and (1,
            1). This is a column of the paper's table 2.1.
        rate: The learning rate. The layer divides it by its ``active_inputs`` to get ε.

    Example:
        >>> [rule.signs for rule in SignTable.all() if not rule.rejections]
        [(0, -1, 0, 1), (0, 1, 0, -1)]
        >>> SignTable.gardner().rejections
        ('changes without presynaptic activity',)
    """

    signs: tuple[int, int, int, int] = (0, -1, 0, 1)
    rate: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.signs) != 4 or any(sign not in (-1, 0, 1) for sign in self.signs):
            raise ValueError(f"signs must be four values, each −1, 0 or 1, got {self.signs!r}")
        object.__setattr__(self, "signs", tuple(int(sign) for sign in self.signs))

    @classmethod
    def hebbian(cls, rate: float = 1.0) -> Self:
        """Return the Hebbian rule ε (2x_i − 1) x_j of eq. 2.18."""
        return cls((0, -1, 0, 1), rate)

    @classmethod
    def anti_hebbian(cls, rate: float = 1.0) -> Self:
        """Return the anti-Hebbian rule −ε (2x_i − 1) x_j of eq. 2.19."""
        return cls((0, 1, 0, -1), rate)

    @classmethod
    def gardner(cls, rate: float = 1.0) -> Self:
        """Return Gardner's rule ε x_i (2x_j − 1) of eq. 2.20."""
        return cls((0, 0, -1, 1), rate)

    @classmethod
    def symmetric(cls, rate: float = 1.0) -> Self:
        """Return the symmetric rule ε (2x_i − 1)(2x_j − 1) of eq. 2.21."""
        return cls((1, -1, -1, 1), rate)

    @classmethod
    def all(cls) -> list[Self]:
        """Return all 81 rules, which are the columns of table 2.1."""
        return [cls((a, b, c, d)) for a, b, c, d in itertools.product((-1, 0, 1), repeat=4)]

    @property
    def rejections(self) -> tuple[str, ...]:
        """The reasons, if any, for which the paper finds this rule biologically implausible."""
        reasons = {
            "only strengthens or only weakens": (1 in self.signs) != (-1 in self.signs),
            "changes without presynaptic activity": any(self.signs[::2]),
            "never changes": not any(self.signs),
        }
        return tuple(reason for reason, holds in reasons.items() if holds)

    def factors(self, activity: Activity) -> list[Factors]:
        neither, pre_only, post_only, both = self.signs
        post, pre = activity.firing, activity.pre.sign().relu_()
        terms = [Factors(post=pre_only + (both - pre_only) * post, pre=pre)]
        if neither or post_only:
            terms.append(Factors(post=neither + (post_only - neither) * post, pre=1 - pre))
        return terms
