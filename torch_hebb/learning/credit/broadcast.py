"""Credit for the neurons of a recurrent layer that reach the answer only through other neurons.

They hear a fixed random mixture of the credit of those that are read, as in the random e-prop of
Bellec et al., *A solution to the learning dilemma for recurrent networks of spiking neurons*
(2020). The neurons that are read then learn to use what the others come to compute. What such a
neuron does reaches the answer late, so its credit acts on its recent rates, and not on its last.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torch_hebb.synapses.base import Synapses, full_precision

CHANNELS = 32
"""The number of signals that are broadcast, which keeps the cost linear in the neurons."""

HIGHEST_RATE = 5.0
"""Broadcast credit drives no rate beyond this size.

Unlike the credit of a neuron that is read, it need not fade as the neuron follows it, so rectified
neurons would run away.
"""


def broadcast(credit: Tensor, rates: Tensor, synapses: Synapses) -> Tensor | None:
    """Return what the unread neurons that can affect the answer hear, or None if all are read.

    Args:
        credit: What reaches each neuron from above, ``(batch, time, neurons)``. A neuron that gets
            none in any step of any trial is not read.
        rates: What the neurons put out.
        synapses: The recurrent synapses, of which only the wiring is used.
    """
    if credit[:1, -1].count_nonzero().item() == credit.shape[-1]:  # the usual case, found quickly
        return None
    read = credit.abs().sum((0, 1)) != 0
    if (count := int(read.sum())) == len(read):
        return None
    if not count:
        return torch.zeros_like(rates)
    gather, scatter = _mixture(len(read)).to(credit)
    # The mixture is as large as the credit of one neuron that is read.
    scatter = scatter * (_upstream(read, synapses) & ~read) * (CHANNELS * count) ** -0.5
    with full_precision(credit.device):
        heard = credit @ gather.T @ scatter
    return heard.mul_(rates * heard.sign() < HIGHEST_RATE).to(rates)


def _upstream(neurons: Tensor, synapses: Synapses) -> Tensor:
    """Return the marked neurons, and all from which a path of synapses leads to one of them."""
    ones = torch.ones_like(synapses.weight, dtype=torch.float32)
    wiring = synapses.with_weight(ones).conducting()
    while True:
        reached = neurons | (synapses.weigh_back(wiring, neurons[None].to(wiring))[0] > 0)
        if reached.equal(neurons):
            return reached
        neurons = reached


@lru_cache(maxsize=8)
def _mixture(neurons: int) -> Tensor:
    """Return the weights into the channels and out of them. They never change, so none is saved."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(2, CHANNELS, neurons, generator=generator, dtype=torch.float32, device="cpu")
