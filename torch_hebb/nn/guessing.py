"""How a :class:`Choice` samples its guesses."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hebb import _host, kernels
from torch_hebb._checks import check_finite
from torch_hebb.nn import rare
from torch_hebb.synapses.bitwise import is_plain

MANY_CHOICES = 256
"""Beyond this many neurons, one draw for each sample is far cheaper than one for each neuron."""

MOST_COMPILED = 2**12
"""Up to this many values, one compiled call is faster than torch's twenty."""


def guess(drive: Tensor, exploration: float, shares: Tensor | None, state: Tensor) -> Tensor:
    """Return a one-hot guess for each sample, and advance the random state.

    Args:
        drive: h − θ, with the neurons along the last dimension.
        exploration: The share of the guesses that are uniformly random.
        shares: The running mean of each neuron's probability, or None to favour no rare answer.
        state: The choice's random state.
    """
    neurons = drive.shape[-1]
    floor = exploration / neurons / max(1 - exploration, 1e-9)  # as the chances are a proportion
    small = neurons <= MANY_CHOICES and drive.numel() <= MOST_COMPILED
    if small and drive.dtype is torch.float32 and is_plain(drive) and kernels.worth_loading(False):
        rows = drive.contiguous().numpy().reshape(-1, neurons)
        known = _NONE if shares is None else np.ascontiguousarray(shares.cpu().float().numpy())
        if _loops().weigh(rows, known, floor, chosen := np.empty_like(rows)):
            waits = np.empty_like(rows)
            torch.from_numpy(waits).exponential_(generator=_generator(state, drive))
            _loops().pick(chosen, waits)
            return torch.from_numpy(chosen.reshape(drive.shape))

    chances = drive.softmax(-1, dtype=torch.float32)
    chances = chances if shares is None else rare.favoured(chances, shares)
    if math.isfinite(drive.sum(dtype=torch.float32).item()):
        chances.add_(floor)
    else:
        check_finite("the input of Choice", drive.clamp(min=0))
        allowed = (drive > -torch.inf).float()  # −∞ rules a neuron out
        chances.lerp_(allowed.div_(allowed.sum(-1, keepdim=True)), exploration)
        check_finite("the input of Choice, in at least one neuron of each sample,", chances)
    return torch.zeros_like(drive).scatter_(-1, _draw(chances, _generator(state, drive)), 1.0)


_NONE = np.zeros(0, np.float32)


@functools.cache
def _loops() -> Any:
    from torch_hebb.nn import guessing_kernels

    return guessing_kernels


def _generator(state: Tensor, like: Tensor) -> torch.Generator:
    if (seed := _host.next_seed(state)) <= 0:  # it has not been seeded
        state.fill_(seed := int(torch.randint(2**62, (), device="cpu")) + 1)
    return torch.Generator(like.device).manual_seed(seed)


def _draw(chances: Tensor, generator: torch.Generator) -> Tensor:
    """Return an index for each row, in proportion to ``chances``, which are used up."""
    if chances.shape[-1] <= MANY_CHOICES:  # the first of exponential waiting times to end
        waits = chances.new_empty(chances.shape).exponential_(generator=generator)
        return chances.div_(waits).argmax(-1, keepdim=True)
    steps = chances.cumsum_(-1).contiguous()
    levels = steps.new_empty(*steps.shape[:-1], 1).uniform_(generator=generator)
    return torch.searchsorted(steps, (1 - levels).mul_(steps[..., -1:]))
