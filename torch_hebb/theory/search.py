"""Random search, against which trial-and-error learning is measured.

The equations are from section II of Bedaux and van Leeuwen, *Biologically inspired learning in a
layered neural net*.
"""

import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_number
from torch_hebb.functional.patterns import Patterns, as_tensor


def a_priori_trials(targets: Patterns, *, activity: float | None) -> float:
    """Return the mean number of random guesses that are needed to hit each target once.

        M_a = Σ_μ 1 / P(ξ^μ)

    This is eq. 6 of Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural
    net*.

    Args:
        targets: The target patterns, of shape ``(..., neurons)``, in either coding.
        activity: The probability α that a neuron fires in a guess, so that a target with n firing
            neurons has P = α^n (1 − α)^(N − n) (eq. 5). None stands for k-winners-take-all
            dynamics, where exactly n neurons fire in every guess and P = 1/C(N, n) (eq. 8).

    Example:
        >>> targets = torch.tensor([[1, 0, 0, 0], [0, 1, 1, 0]])
        >>> round(a_priori_trials(targets, activity=0.5))
        32
        >>> round(a_priori_trials(targets, activity=None))
        10
    """
    targets = as_tensor(targets, "targets")
    neurons, firing = targets.shape[-1], (targets > 0).sum(-1).cpu().double()
    if activity is None:
        return float(_log_choices(neurons, firing).exp().sum())
    return float(_log_chance(neurons, firing, activity).neg().exp().sum())


def activity_distribution(neurons: int, activity: float) -> Tensor:
    """Return the binomial probabilities that 0, 1, …, N independent neurons fire, in float64.

    This is Q(a) in eq. 9 of Bedaux and van Leeuwen.

    Args:
        neurons: The number of neurons N.
        activity: The probability that each neuron fires.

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
