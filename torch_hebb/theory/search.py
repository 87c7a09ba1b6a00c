"""Blind search, the yardstick of trial-and-error learning.

Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural net*, section II.
"""

import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_number


def a_priori_trials(targets: Tensor, *, activity: float | None) -> float:
    """M_a = Σ_μ 1/P(ξ^μ), the mean number of random guesses that hit each target once (eq. 6).

    Args:
        targets: ``(..., neurons)``, in either coding.
        activity: Each neuron fires with this probability, so P = α^n (1 − α)^(N − n) for a target
            with n firing neurons (eq. 5). None stands for extremal dynamics, where just n neurons
            fire in every guess, so P = 1/C(N, n) (eq. 8).

    Example:
        >>> targets = torch.tensor([[1, 0, 0, 0], [0, 1, 1, 0]])
        >>> round(a_priori_trials(targets, activity=0.5))
        32
        >>> round(a_priori_trials(targets, activity=None))
        10
    """
    neurons, firing = targets.shape[-1], (targets > 0).sum(-1).cpu().double()
    if activity is None:
        return float(_log_choices(neurons, firing).exp().sum())
    return float(_log_chance(neurons, firing, activity).neg().exp().sum())


def activity_distribution(neurons: int, activity: float) -> Tensor:
    """Q(a), the chance that 0, 1, … N independent neurons fire, in float64 (eq. 9).

    Args:
        neurons: N.
        activity: The probability that each fires.

    Example:
        >>> activity_distribution(2, 0.1)
        tensor([0.8100, 0.1800, 0.0100], dtype=torch.float64)
    """
    firing = torch.arange(check_count("neurons", neurons) + 1, dtype=torch.float64)
    return (_log_choices(neurons, firing) + _log_chance(neurons, firing, activity)).exp()


def _log_choices(neurons: int, firing: Tensor) -> Tensor:
    silent = neurons - firing
    return (firing + silent + 1).lgamma() - (firing + 1).lgamma() - (silent + 1).lgamma()


def _log_chance(neurons: int, firing: Tensor, activity: float) -> Tensor:
    activity = check_number("activity", activity, 0, 1)
    return torch.xlogy(firing, activity) + torch.xlogy(neurons - firing, 1 - activity)
