"""The eligibility traces of leaky neurons, which carry a trial from one pass into the next."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_hebb.plasticity.normalization import measure
from torch_hebb.synapses.base import Synapses, full_precision
from torch_hebb.synapses.change import Change


class LeakyTraces(NamedTuple):
    """Each synapse's input, low-pass filtered with the time constant of the neuron that it reaches.

        e_ij ← (1 − α_i) e_ij + α_i x_j

    Attributes:
        values: e_ij, with the shape of the weights for each trial of the batch.
        bias: The same for an input that is always on, ``(batch, neurons)``.
        moments: Those of the inputs that no update has seen yet, for a normalized rule.
    """

    values: Tensor
    bias: Tensor
    moments: Tensor

    @classmethod
    def of(cls, synapses: Synapses, pre: Tensor, shares: Tensor, rows: Tensor) -> Self:
        """Return the traces that some steps leave, if they start from zero.

        Args:
            synapses: The synapses that keep the traces.
            pre: Their inputs, ``(batch, time, in)``.
            shares: How much of each step's input a neuron still holds after the last one.
            rows: The same inputs as a matrix, without the padding.
        """
        with full_precision(pre.device):
            values = synapses.outer_each(shares, pre)
        return cls(values, shares.sum(1), measure(rows.to(pre), 0, 0))

    def followed_by(self, later: Self, synapses: Synapses) -> "LeakyTraces":
        """Return these traces as they are after the steps that left ``later``."""
        kept = 1 - later.bias
        values = later.values.addcmul(_for_synapses(kept, synapses), self.values)
        return LeakyTraces(
            values, later.bias.addcmul(kept, self.bias), self.moments + later.moments
        )

    def after_update(self) -> Self:
        """Return the traces once an update has seen all inputs so far."""
        return self._replace(moments=torch.zeros_like(self.moments))

    def without(self, trials: Tensor) -> "LeakyTraces":
        """Return the traces with those of some trials, chosen by one bool each, set to zero."""
        values, bias = self.values.clone(), self.bias.clone()
        values[trials], bias[trials] = 0, 0
        return LeakyTraces(values, bias, self.moments)

    def change(self, synapses: Synapses, modulator: Tensor) -> Change:
        """Return Σ_trials m_i e_ij, for a modulator of shape ``(batch, neurons)``."""
        values = (_for_synapses(modulator, synapses) * self.values).sum(0)
        return Change(values=values, bias=(modulator * self.bias).sum(0))


def _for_synapses(per_neuron: Tensor, synapses: Synapses) -> Tensor:
    """Broadcast the neurons' values to their synapses, for each trial."""
    neurons = torch.arange(per_neuron.shape[1], device=per_neuron.device)
    return per_neuron[:, synapses.broadcast(neurons)]
