"""The step size that each neuron finds for itself, from running means of its own changes.

It acts on the summed change, just before the write. Everything that it reads adds up over batches
and processes, so several of those give the same result as one.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_hebb.rules.base import Normalization
from torch_hebb.synapses import bitwise
from torch_hebb.synapses.base import Synapses
from torch_hebb.synapses.change import Change

POWER, DOSE, ROWS, ENERGY, INPUTS = range(5)
"""The places in a vector of moments: Σ (scale · δ)², scale · Σ δ², the number of rows of input,
their summed mean square, and from there on the sum of each input."""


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


class Schedule(NamedTuple):
    """The numbers of one update that all neurons of a layer share.

    Attributes:
        updates: The number of updates in the running means, each weighted by how recent it is.
        power: ⟨P⟩, the running mean of Σ δ².
        energy: ⟨x²⟩, the running mean square of the inputs.
        rows: The number of rows of input in this update.
        size: The length η √⟨P⟩ of a typical change of a neuron's weights.
        decay: The share of each weight that this update takes away.
    """

    updates: float
    power: float
    energy: float
    rows: float
    size: float
    decay: float

    @classmethod
    def after(
        cls, moments: Tensor, settings: Normalization, kept: Mapping[str, Tensor]
    ) -> Self | None:
        """Advance the running means by these moments, or return None if the signal was zero."""
        power, dose, rows, energy = moments[:INPUTS].tolist()
        if power == 0:
            return None
        count, mean_power, mean_energy = kept["scalars"].tolist() if kept else (0.0, 0.0, 0.0)
        count = (1 - 1 / settings.window) * count + 1
        mean_power += (power - mean_power) / count
        mean_energy += (energy / rows - mean_energy) / count
        size, decay = settings.rate * math.sqrt(mean_power), -math.expm1(-settings.decay * dose)
        return cls(count, mean_power, mean_energy, rows, size, decay)

    @property
    def share(self) -> float:
        """The weight of this update in a running mean, which so needs no correction at first."""
        return 1 / self.updates

    def scalars(self, like: Tensor) -> Tensor:
        """Return what the layer keeps for the next update."""
        return like.new_tensor([self.updates, self.power, self.energy])


def normalize(
    synapses: Synapses, change: Change, settings: Normalization, kept: Mapping[str, Tensor]
) -> tuple[Change, Mapping[str, Tensor]]:
    """Return the change to write, and the running means to keep. Nothing is modified.

    :class:`~torch_hebb.rules.NormalizedThreeFactor` gives the equations. A change that comes with
    no moments, or with a signal of zero, leaves the weights and the running means as they are.
    """
    moments = change.moments
    if moments is None or (schedule := Schedule.after(moments, settings, kept)) is None:
        return Change(), kept
    summed = change.summed(synapses)
    values, bias = summed.values, summed.bias
    assert values is not None
    assert bias is not None

    def running(name: str, latest: Tensor) -> Tensor:
        return torch.lerp(kept[name].to(latest), latest, schedule.share) if kept else latest

    mean_input = running("mean_input", moments[INPUTS:] / schedule.rows)
    inputs = synapses.broadcast_inputs(mean_input)
    movable = bitwise.as_numbers(synapses.movable()).to(values.dtype)
    fan_in = synapses.neuron_sums(movable)
    centred = values.addcmul(synapses.broadcast(bias), inputs, value=-1).mul_(movable)
    # The bias counts as a synapse, which keeps the step bounded when all inputs are constant.
    squares = synapses.neuron_sums(centred.square()).addcmul_(bias, bias, value=schedule.energy)
    variance = running("variance", squares)

    step = variance.rsqrt().mul_(schedule.size).where((variance > 0) & (fan_in > 0), 0)
    centred.mul_(synapses.broadcast(step))
    decay = fan_in.sign().mul_(schedule.decay)
    # The threshold takes back what the change adds to the neuron's mean potential.
    bias = (step * bias).mul_(schedule.energy).sub_(synapses.neuron_sums(centred * inputs))
    if synapses.threshold is not None:
        bias.addcmul_(decay, synapses.threshold)
    keep = {"scalars": schedule.scalars(variance), "mean_input": mean_input, "variance": variance}
    lost = decay if settings.decay else None
    return Change(values=centred, decay=lost, bias=bias, mean_input=mean_input), keep
