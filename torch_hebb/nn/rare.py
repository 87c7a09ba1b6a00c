"""How a :class:`Choice` comes to try the answers that it seldom gives.

A reward says most when the guess is right, so a class that is never guessed is never learnt. With
s_i the running mean of p_i over the rewarded samples, the chance of a guess is raised by

    max(p_i − s_i, 0) · max(1 / (N s_i + FLOOR) − 1, 0) · (2 − 1 / β)

The last factor makes up for the tries that a sharpness β above 1 takes away.

So a rare answer is tried more, but only for samples that speak for it more than others do. Nothing
changes among equally common answers, or if all samples are alike.
"""

import numpy as np
import torch
from torch import Tensor

from torch_hebb import _host

FLOOR = 0.01
"""No answer is favoured more than one over this."""

WINDOW, SAMPLES_EACH = 100, 30
"""The running mean covers at least this many updates, and this many samples for each answer."""


def favour(beliefs: Tensor, shares: Tensor, sharpness: float) -> Tensor:
    """Return what is added to the chance of each answer, given its probability p."""
    shares = shares.to(beliefs)
    gains = shares.mul(len(shares)).add_(FLOOR).reciprocal_().sub_(1).relu_()
    return (beliefs - shares).relu_().mul_(gains * (2 - 1 / sharpness))


def followed(shares: Tensor, usual: np.ndarray, samples: float) -> Tensor:
    """Move s by an update of some samples, whose probabilities add up to ``usual``."""
    if shares.shape != usual.shape:
        shares = torch.full(usual.shape, 1 / len(usual), dtype=torch.float32, device="cpu")
    step, mean = min(1 / WINDOW, samples / (SAMPLES_EACH * len(usual))), on_host(shares)
    mean += step / samples * usual - step * mean
    return shares


def on_host(shares: Tensor) -> np.ndarray:
    """Return the memory of s, which a choice keeps in float32 on the CPU."""
    return shares.numpy() if (view := _host.array(shares)) is None else view
