"""The step size that each neuron finds for itself, from running means of its own changes.

It acts on the summed change, just before the write. Everything that it reads adds up over batches
and processes, so several of those give the same result as one.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from torch_hebb import kernels
from torch_hebb._fast_paths import AllowList
from torch_hebb.rules.base import Normalization
from torch_hebb.synapses import bitwise
from torch_hebb.synapses.base import Synapses
from torch_hebb.synapses.change import Change
from torch_hebb.synapses.dense import DenseSynapses

POWER, DOSE, ROWS, ENERGY, INPUTS = range(5)
"""The places in a vector of moments: Σ (scale · δ)², scale · Σ δ², the number of rows of input,
their summed mean square, and from there on the sum of each input."""

COMPILED = AllowList(
    *("weight", "plastic", "mask", "groups", "window", "threshold", "feedback", "label"),
    *("cost", "bounds", "noise", "generator"),  # these act later, in the write
)
"""What the compiled loop supports."""

LEAST_COMPILED = 2**15
"""A network of smaller layers would not repay the loading of Numba."""


def measure(pre: Tensor, power: float, scale: float) -> Tensor:
    """Return the moments of a batch.

    Args:
        pre: Its inputs, with the presynaptic neurons or channels along the second dimension.
        power: Σ δ², the sum of the squared global signal over its samples.
        scale: What multiplies the rate.
    """
    sums = pre.sum((0, *range(2, pre.ndim)))
    energy = torch.linalg.vector_norm(pre).item() ** 2 / len(sums)
    head = [scale**2 * power, scale * power, pre.numel() / len(sums), energy]
    return torch.cat([sums.new_tensor(head), sums])


def rescaled(moments: Tensor, *, power: float = 1.0, scale: float = 1.0) -> Tensor:
    """Return the moments after δ² is multiplied by ``power``, and the rate by ``scale``."""
    moments = moments.clone()
    moments[POWER] *= power * scale**2
    moments[DOSE] *= power * scale
    return moments


def normalize(
    synapses: Synapses, change: Change, settings: Normalization, kept: Mapping[str, Tensor]
) -> tuple[Change, Mapping[str, Tensor]]:
    """Return the change to write, and the running means to keep. Nothing is modified.

    :class:`~torch_hebb.rules.NormalizedThreeFactor` gives the equations. A change that comes with
    no moments, or with a signal of zero, leaves the weights and the running means as they are.
    """
    if change.moments is None:
        return Change(), kept
    power, dose, rows, energy = change.moments[:INPUTS].tolist()
    if power == 0:
        return Change(), kept
    summed = change.summed(synapses)
    assert summed.values is not None
    assert summed.bias is not None
    values = summed.values.clone() if summed.values is change.values else summed.values

    # With the weight 1 / count, a running mean needs no correction for its start.
    count, mean_power, mean_energy = kept["scalars"].tolist() if kept else (0.0, 0.0, 0.0)
    count = (1 - 1 / settings.window) * count + 1
    mean_power += (power - mean_power) / count
    mean_energy += (energy / rows - mean_energy) / count
    mean_input = change.moments[INPUTS:] / rows
    if kept:
        mean_input = kept["mean_input"].to(mean_input).lerp(mean_input, 1 / count)
    variance = kept["variance"].to(values) if kept else torch.zeros_like(summed.bias)

    means = _Means(mean_input, variance, mean_energy, 1 / count)
    size = settings.rate * math.sqrt(mean_power)
    bias, variance, learns = _scale(synapses, values, summed.bias, means, size)
    decay = learns.mul_(-math.expm1(-settings.decay * dose))
    if synapses.threshold is not None:
        bias.addcmul_(decay, synapses.threshold)
    scalars = variance.new_tensor([count, mean_power, mean_energy])
    keep = {"scalars": scalars, "mean_input": mean_input, "variance": variance}
    return Change(values=values, decay=decay if settings.decay else None, bias=bias), keep


class _Means(NamedTuple):
    """The running means, of which only ``variance`` lacks the latest batch, and its share."""

    inputs: Tensor
    variance: Tensor
    energy: float
    share: float


@kernels.falls_back
def _scale(
    synapses: Synapses, values: Tensor, bias: Tensor, means: _Means, size: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Centre ``values`` in place, and multiply them by each neuron's step.

    Returns:
        For each neuron: the change of its bias, its new variance, and 1 if it has plastic synapses.
    """
    inputs = synapses.broadcast_inputs(means.inputs)
    if _compiled_serves(synapses, values):
        from torch_hebb.plasticity.kernels import normalize_rows

        flags = (each.view(torch.uint8) for each in (synapses.mask, synapses.plastic))
        matrices = [each.flatten(1).numpy() for each in (values, *flags)]
        row = inputs.expand(1, *values.shape[1:]).flatten().contiguous()
        results = bias.clone(), means.variance.clone(), torch.empty_like(bias)
        vectors = [each.numpy() for each in (row, *results)]
        normalize_rows(*matrices, *vectors, means.energy, means.share, size)
        return results

    movable = bitwise.as_numbers(synapses.movable()).to(values.dtype)
    learns = synapses.neuron_sums(movable).sign_()
    values.addcmul_(synapses.broadcast(bias), inputs, value=-1).mul_(movable)
    # The bias counts as a synapse, which keeps the step bounded when all inputs are constant.
    squares = synapses.neuron_sums(values.square()).addcmul_(bias, bias, value=means.energy)
    variance = means.variance.lerp(squares, means.share)
    step = variance.rsqrt().mul_(size).where(variance * learns > 0, 0)
    values.mul_(synapses.broadcast(step))
    # The threshold takes back what the change adds to the neuron's mean potential.
    bias = (step * bias).mul_(means.energy).sub_(synapses.neuron_sums(values * inputs))
    return bias, variance, learns


def _compiled_serves(synapses: Synapses, values: Tensor) -> TypeGuard[DenseSynapses]:
    return (
        values.numel() >= LEAST_COMPILED
        and isinstance(synapses, DenseSynapses)
        and synapses.groups == 1
        and COMPILED.admits(synapses)
        and values.dtype == torch.float32
        and bitwise.is_plain(values)
        and all(  # the kernel checks no bounds
            each.shape == values.shape and each.is_contiguous()
            for each in (values, synapses.mask, synapses.plastic)
        )
        and synapses.mask.dtype == synapses.plastic.dtype == torch.bool
        and kernels.enabled()
    )
