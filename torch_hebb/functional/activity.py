"""Measures of a layer over time: how many of its neurons fire, and how firmly."""

import torch
from torch import Tensor

from torch_hebb._checks import check_count
from torch_hebb.functional.patterns import Patterns, as_tensor


def activity_histogram(activity: Patterns, neurons: int) -> Tensor:
    """Return the fraction of the steps in which 0, 1, …, N neurons of a layer fired.

    Compare it with :func:`theory.activity_distribution`, which holds for independent neurons.

    Args:
        activity: The fraction of the layer that fired at each step.
        neurons: The number of neurons N in the layer.

    Example:
        >>> activity_histogram(torch.tensor([0.0, 0.5, 0.5, 0.5]), 2)
        tensor([0.2500, 0.7500, 0.0000], dtype=torch.float64)
    """
    activity = as_tensor(activity, "activity")
    if not activity.numel() or not ((activity >= 0) & (activity <= 1)).all():
        raise ValueError("activity must hold one or more fractions, each in [0, 1]")
    firing = (activity.flatten().double() * check_count("neurons", neurons)).round().long()
    return firing.bincount(minlength=neurons + 1).double() / len(firing)


def two_time_stability(
    state: Patterns, potential: Patterns, threshold: float | Patterns = 0.0
) -> Tensor:
    """Return the stability of the states at one time under the potentials at another.

        γ_i(t, t′) = (2x_i(t) − 1)(h_i(t′) − θ_i)

    It is positive where a neuron has kept its state. This is eq. 10 of Bedaux and van Leeuwen,
    *Biologically inspired learning in a layered neural net*.

    Args:
        state: The states x at time t, in either coding.
        potential: The potentials h at time t′, which must broadcast against ``state``.
        threshold: The threshold θ, as one number or one per neuron.

    Example:
        >>> two_time_stability(torch.tensor([1, 0, 0]), torch.tensor([3.0, 3.0, 0.0]), 1.0)
        tensor([ 2., -2.,  1.])
    """
    if not isinstance(threshold, int | float):
        threshold = as_tensor(threshold, "threshold")
    drive = as_tensor(potential, "potential") - threshold
    return torch.where(as_tensor(state, "state") > 0, drive, -drive)
