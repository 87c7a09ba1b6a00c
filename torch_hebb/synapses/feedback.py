"""Feedback synapses: their random start, the weight mirror, and how well they are aligned."""

import math

import torch
from torch import Tensor

from torch_hebb.synapses import constraints
from torch_hebb.synapses.store import SynapseStore

PROBES, MOST_PROBES, BLOCK = 16, 8192, 512
"""The patterns of spontaneous activity for each synapse of a neuron, in all, and in one batch."""


@torch.no_grad()
def random_feedback(layer: SynapseStore, size: float = 1.0) -> Tensor:
    """Return weights that have a layer's wiring, signs and bounds, and nothing else of its own.

    Args:
        layer: The layer, whose random state draws them.
        size: Their standard deviation, times √(synapses of a neuron).
    """
    synapses = layer.synapses
    draws = torch.randn(layer.weight.shape, generator=layer.generator("cpu"), device="cpu")
    draws = draws.mul_(size * synapses.mean_fan_in() ** -0.5).to(layer.weight)
    return constraints.conform(synapses.with_weight(draws))


@torch.no_grad()
def mirrored_feedback(layer: SynapseStore) -> Tensor:
    """Return the mean of h_i x_j under white noise x, which approaches a layer's weights w_ij.

    This is the weight mirror of Akrout et al., *Deep learning without weight transport* (2019).
    """
    synapses, weight = layer.synapses, layer.weight
    inputs = layer.groups * math.prod(layer.shape[1:])
    blocks = min(math.ceil(PROBES * synapses.mean_fan_in() / BLOCK), MOST_PROBES // BLOCK)
    generator = layer.generator("cpu")
    total = torch.zeros_like(weight, dtype=torch.promote_types(weight.dtype, torch.float32))
    for _ in range(blocks):
        noise = torch.randn(BLOCK, inputs, generator=generator, device="cpu").to(weight)
        total += synapses.outer(synapses.conduct(noise).to(total), noise.to(total))
    pathway = synapses.with_weight(total.div_(blocks * BLOCK).to(weight.dtype))
    pathway.confine(pathway.weight)
    return pathway.conducting()


def alignment(layer: SynapseStore) -> float:
    """Return the cosine between a layer's feedback and forward weights."""
    synapses = layer.synapses
    pair = synapses.conducting().detach(), synapses.with_weight(layer.feedback).conducting()
    forward, feedback = (each.flatten().float() for each in pair)
    lengths = float(forward.dot(forward)) * float(feedback.dot(feedback))
    return float(forward.dot(feedback)) / math.sqrt(lengths) if lengths else 0.0
