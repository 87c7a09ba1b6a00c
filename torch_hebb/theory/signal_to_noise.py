"""The signal-to-noise analysis of a Hopfield network that stores biased patterns.

It follows eqs. 7 to 15 of Stariolo and Tsallis, *Optimal Hebbian learning rules and the role of
asymmetry*. The patterns are ±1 with the mean a. The potential is h_i = Σ J_ij (x_j − b) − U, at the
optimal offset b = a, which makes the mean of the noise vanish.
"""

import math
from typing import Protocol

from torch_hebb._checks import check_count, check_number


class Coefficients(Protocol):
    """The coefficients A, B, C and D, as :class:`torch_hebb.rules.ABCD` holds them."""

    @property
    def constant(self) -> float: ...
    @property
    def post(self) -> float: ...
    @property
    def pre(self) -> float: ...
    @property
    def product(self) -> float: ...


def optimal_threshold(rule: Coefficients, bias: float) -> float:
    """Return the threshold U = C (1 − a²) that is best for a memory of biased patterns.

    It cancels the part of the signal that does not depend on the pattern (Stariolo and Tsallis, eq.
    8).

    Args:
        rule: An :class:`ABCD` rule.
        bias: The mean a of the ±1 patterns.

    Example:
        >>> from torch_hebb.rules import ABCD
        >>> optimal_threshold(ABCD.optimal(0.5), 0.5)
        -0.375
    """
    return rule.pre * _variance(bias)


def signal(rule: Coefficients, bias: float) -> float:
    """Return the mean stability D (1 − a²) of a stored pattern.

    This is eq. 7 of Stariolo and Tsallis, at the optimal threshold.

    Args:
        rule: An :class:`ABCD` rule.
        bias: The mean a of the ±1 patterns.

    Example:
        >>> from torch_hebb.rules import ABCD
        >>> signal(ABCD.optimal(0.5), 0.5)
        0.75
    """
    return rule.product * _variance(bias)


def noise_variance(rule: Coefficients, bias: float, count: int, neurons: int) -> float:
    """Return the variance of the crosstalk that the other stored patterns add to a potential.

        ⟨R²⟩ = (p/N)(1 − a²)(V + (p − 1) m²)

    Here m is the mean of A + Bξ + Cξ' + Dξξ', and V is its mean square. Eq. 10 of Stariolo and
    Tsallis, as printed, exceeds this by a term in A². Their eq. 14 agrees with it once the
    denominator of eq. 15 is read as (γ + 1)².

    Args:
        rule: An :class:`ABCD` rule.
        bias: The mean a of the ±1 patterns.
        count: The number p of other patterns.
        neurons: The number of neurons N.

    Example:
        >>> from torch_hebb.rules import ABCD
        >>> noise_variance(ABCD.hopfield(), 0.0, 100, 400)
        0.25
    """
    load = check_count("count", count, least=0) / check_count("neurons", neurons)
    variance = _variance(bias)
    return load * variance * (variance * _spread(rule, bias) + count * _mean(rule, bias) ** 2)


def critical_capacity(rule: Coefficients, bias: float, neurons: int | None = None) -> float:
    """Return the load α_c = p/N at which the crosstalk has grown as large as the signal.

    This is only a qualitative guide. It is 1 for the Hopfield rule, which in fact fails near 0.14.

    Args:
        rule: An :class:`ABCD` rule.
        bias: The mean a of the ±1 patterns.
        neurons: The number of neurons N, by default infinite. The capacity falls with N unless the
            rule's mean change is zero (Stariolo and Tsallis, eq. 11).

    Example:
        >>> from torch_hebb.rules import ABCD
        >>> round(critical_capacity(ABCD.optimal(0.6), 0.6), 4)
        1.5625
    """
    variance, spread, mean = _variance(bias), _spread(rule, bias), _mean(rule, bias)
    if rule.product <= 0:
        return 0.0
    if mean == 0:
        return rule.product**2 / spread if spread else math.inf
    if neurons is None or variance == 0:
        return 0.0
    growth = check_count("neurons", neurons) * mean**2 / variance
    return 2 * rule.product**2 / (spread + math.sqrt(spread**2 + 4 * growth * rule.product**2))


def _variance(bias: float) -> float:
    return 1 - check_number("bias", bias, -1, 1) ** 2


def _mean(rule: Coefficients, bias: float) -> float:
    """Return m, the left side of eq. 11. It is exactly zero if its terms cancel up to rounding."""
    terms = rule.constant, bias * rule.post, bias * rule.pre, bias**2 * rule.product
    return 0.0 if abs(sum(terms)) <= 1e-12 * max(map(abs, terms)) else sum(terms)


def _spread(rule: Coefficients, bias: float) -> float:
    """Return (V − m²) / (1 − a²), which stays finite in the sparse limit."""
    post, pre = rule.post + bias * rule.product, rule.pre + bias * rule.product
    return post**2 + pre**2 + rule.product**2 * _variance(bias)
