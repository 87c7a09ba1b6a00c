"""How a :class:`Choice` samples its guesses."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hebb import _host, kernels
from torch_hebb._checks import check_finite
from torch_hebb.nn import rare
from torch_hebb.synapses.bitwise import is_plain

MANY_CHOICES = 256
"""Beyond this many neurons, one draw for each sample is far cheaper than one for each neuron."""

MOST_COMPILED = 2**19
"""Beyond this many values, torch's many threads may be faster than one compiled loop."""


class Policy(NamedTuple):
    """How a choice guesses now.

    Attributes:
        sharpness: The factor on its input in the softmax.
        exploration: The share of the guesses that are uniformly random.
        shares: The running mean of each neuron's probability, or None to favour no rare answer.
    """

    sharpness: float
    exploration: float
    shares: Tensor | None

    def chances(self, drive: Tensor) -> Tensor:
        """Return the probability of each guess, given h − θ with the neurons last."""
        drive = drive.to(torch.promote_types(drive.dtype, torch.float32))
        chances = (drive - drive.amax(-1, keepdim=True)).mul_(self.sharpness).softmax(-1)
        if self.shares is not None:
            chances.add_(rare.favour(drive.softmax(-1), self.shares, self.sharpness))
            chances.div_(chances.sum(-1, keepdim=True))
        allowed = (drive > -torch.inf).to(chances)  # −∞ rules a neuron out
        return chances.lerp_(allowed.div_(allowed.sum(-1, keepdim=True)), self.exploration)

    def for_loops(self) -> tuple[float, float, np.ndarray]:
        """Return it as the compiled loops take it."""
        shares = _NONE if self.shares is None else rare.on_host(self.shares)
        return self.sharpness, float(self.exploration), shares


def fits_loops(drive: Tensor) -> bool:
    """Return whether an input has a type and a size that the compiled loops take."""
    return drive.dtype is torch.float32 and drive.is_cpu and 0 < drive.numel() <= MOST_COMPILED


def suits_loops(drive: Tensor) -> bool:
    """Return whether they also serve it now, with no tracer watching and with Numba loaded."""
    return fits_loops(drive) and is_plain(drive) and kernels.worth_loading(False)


def guess(drive: Tensor, policy: Policy, state: Tensor) -> Tensor:
    """Return a one-hot guess for each sample, and advance the choice's random state."""
    chances = None
    if suits_loops(drive):
        given = drive.contiguous().numpy().reshape(-1, drive.shape[-1])
        if loops().weigh(given, *policy.for_loops(), rows := np.empty_like(given)):
            chances = torch.from_numpy(rows.reshape(drive.shape))
    if chances is None:
        chances = policy.chances(drive).float()
        if not math.isfinite(chances.sum().item()):
            check_finite("the input of Choice", drive.clamp(min=0))
            check_finite("the input of Choice, in at least one neuron of each sample,", chances)
    elif drive.shape[-1] <= MANY_CHOICES:
        waits = np.empty_like(rows)
        torch.from_numpy(waits).exponential_(generator=_generator(state, drive))
        loops().pick(rows, waits)
        return chances  # which that has turned into the guesses
    return torch.zeros_like(drive).scatter_(-1, _draw(chances, _generator(state, drive)), 1.0)


_NONE = np.zeros(0, np.float32)


@functools.cache
def loops() -> Any:
    """Return the compiled loops, which are imported when they are first needed."""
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
