"""Measures of a layer over time: how many of its neurons fire, and how firmly."""

import torch
from torch import Tensor

from torch_hebb._checks import check_count


def activity_histogram(activity: Tensor, neurons: int) -> Tensor:
    """How often 0, 1, … N neurons fired: the measured side of ``theory.activity_distribution``.

    Args:
        activity: The fraction of the layer that fired, at each of some steps.
        neurons: N.

    Example:
        >>> activity_histogram(torch.tensor([0.0, 0.5, 0.5, 0.5]), 2)
        tensor([0.2500, 0.7500, 0.0000], dtype=torch.float64)
    """
    if not activity.numel() or not ((activity >= 0) & (activity <= 1)).all():
        raise ValueError("activity must hold one or more fractions, each in [0, 1]")
    firing = (activity.flatten().double() * check_count("neurons", neurons)).round().long()
    return firing.bincount(minlength=neurons + 1).double() / len(firing)


def two_time_stability(state: Tensor, potential: Tensor, threshold: float | Tensor = 0.0) -> Tensor:
    """γ_i(t, t′) = (2x_i(t) − 1)(h_i(t′) − θ_i): positive where a neuron has kept its state.

    Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural net*, eq. 10.

    Args:
        state: x at one time, in either coding.
        potential: h at another time; it broadcasts against ``state``.
        threshold: θ.

    Example:
        >>> two_time_stability(torch.tensor([1, 0, 0]), torch.tensor([3.0, 3.0, 0.0]), 1.0)
        tensor([ 2., -2.,  1.])
    """
    drive = potential - threshold
    return torch.where(state > 0, drive, -drive)
