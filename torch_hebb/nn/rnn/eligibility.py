"""The eligibility traces of leaky neurons, which carry a trial from one pass into the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.rnn.dynamics import Leak, filter_back
from torch_hebb.plasticity.moments import measure
from torch_hebb.plasticity.plan import plan, reduction_of
from torch_hebb.plasticity.record import Record
from torch_hebb.plasticity.rules import Leaf
from torch_hebb.synapses.base import Synapses, full_precision
from torch_hebb.synapses.request import Request


class LeakyTraces(NamedTuple):
    """Each synapse's input, low-pass filtered with the time constant of the neuron that it reaches.

        e_ij ← (1 − α_i) e_ij + α_i x_j

    Attributes:
        values: e_ij, with the shape of the weights for each trial of the batch.
        bias: The same for an input that is always on, ``(batch, neurons)``.
        moments: Those of the inputs that no update has seen yet, for a normalized rule.
        own_factors: Whether the rule has other factors than :class:`ThreeFactor`. The values then
            filter the whole change that it asks for, with its rate, in place of the input.
        own_bias: The same for that rule's change of the bias, or None if it makes none.
    """

    values: Tensor
    bias: Tensor
    moments: Tensor
    own_factors: bool = False
    own_bias: Tensor | None = None

    @classmethod
    def of(cls, layer: PlasticLayer, leaf: Leaf, record: Record, shares: Tensor) -> Self:
        """Return the traces that some steps leave, if they start from zero.

        Args:
            layer: The projection that keeps the traces.
            leaf: The rule that they are for.
            record: The steps, with inputs of shape ``(batch, time, in)``.
            shares: How much of each step's input a neuron still holds after the last one.
        """
        pre, synapses, layout = record.pre.to(shares), layer.synapses, record.layout
        running = layout._replace(time_dim=None).running_rows(pre)
        moments = measure(pre.flatten(0, 1), 0.0, 0.0, running)
        if leaf.rule.passes_input:
            with full_precision(pre.device):
                return cls(synapses.outer_each(shares, pre), shares.sum(1), moments)
        rows = [(leaf, layout.time_first(shares).flatten(0, 1) / reduction_of(layer, layout))]
        request = plan(layer, record, layer.rules, rows, 1.0).requests[leaf.branch].factored()
        request = request.per_sequence(synapses, len(pre), layout.by_sequence)
        return cls(cast(Tensor, request.values), shares.sum(1), moments, True, request.bias)

    def followed_by(self, later: Self, synapses: Synapses) -> "LeakyTraces":
        """Return these traces as they are after the steps that left ``later``."""
        if self.own_factors != later.own_factors:  # the rule was replaced
            return later
        kept, own_bias = 1 - later.bias, later.own_bias
        if own_bias is not None and self.own_bias is not None:
            own_bias = own_bias.addcmul(kept, self.own_bias)
        return later._replace(
            values=later.values.addcmul(_for_synapses(kept, synapses), self.values),
            bias=later.bias.addcmul(kept, self.bias),
            moments=self.moments + later.moments,
            own_bias=own_bias,
        )

    def after_update(self) -> Self:
        """Return the traces once an update has seen all inputs so far."""
        return self._replace(moments=torch.zeros_like(self.moments))

    def without(self, trials: Tensor) -> "LeakyTraces":
        """Return the traces with those of some trials, chosen by one bool each, set to zero."""
        values, bias = self.values.clone(), self.bias.clone()
        values[trials], bias[trials] = 0, 0
        own_bias = None if self.own_bias is None else self.own_bias.masked_fill(trials[:, None], 0)
        return self._replace(values=values, bias=bias, own_bias=own_bias)

    def request(self, layer: PlasticLayer, leaf: Leaf, modulator: Tensor) -> Request:
        """Return η Σ_trials m_i e_ij, for a modulator of shape ``(batch, neurons)``."""
        rule, bias = leaf.rule, self.own_bias if self.own_factors else self.bias
        if rule.ordered and self.own_factors:
            raise TypeError(
                f"{rule!r} depends on the order of the steps, which eligibility traces do not "
                "carry from one pass to the next; give each trial whole, in one forward pass"
            )
        if not self.own_factors:
            modulator = modulator * (rule.rate / layer.active_inputs if rule.scaled else rule.rate)
        return Request(
            values=(_for_synapses(modulator, layer.synapses) * self.values).sum(0),
            bias=None if bias is None else (modulator * bias).sum(0),
            moments=self.moments if leaf.measures else None,
        )


@dataclass(eq=False, slots=True, kw_only=True)
class TrialRecord(Record):
    """One call of a recurrent layer. Its drive is the potentials, and its output the rates.

    Attributes:
        start: The potentials before the first step.
        noise: The private noise, as an input current, or None.
        leak: The neurons' α, and the lengths of the trials.
        projections: The record of each projection.
        earlier: For each projection, the traces of earlier calls, one for each of its gated rules.
    """

    start: Tensor
    noise: Tensor | None
    leak: Leak
    projections: Sequence[Record]
    earlier: list[list[LeakyTraces]]

    def carried_over(
        self, projections: Sequence[PlasticLayer], ended: Tensor | None
    ) -> list[list[LeakyTraces]]:
        """Return the eligibility traces after this call, without those of the trials that ended."""
        carried, shares = [list[LeakyTraces]() for _ in projections], None
        parts = zip(projections, self.projections, self.earlier, carried, strict=True)
        for layer, steps, earlier, found in parts:
            leaves = (steps.rules or layer.prepared).gated if layer.any_plastic else []
            for place, leaf in enumerate(leaves):
                if shares is None:
                    last_step = torch.zeros_like(self.drive)
                    last_step[:, -1] = 1
                    shares = filter_back(last_step, self.leak)
                traces = LeakyTraces.of(layer, leaf, steps, shares)
                if len(earlier) == len(leaves):
                    traces = earlier[place].followed_by(traces, layer.synapses)
                traces = traces.after_update() if steps.used else traces
                found.append(traces if ended is None else traces.without(ended))
        return carried


def _for_synapses(per_neuron: Tensor, synapses: Synapses) -> Tensor:
    """Broadcast the neurons' values to their synapses, for each trial."""
    neurons = torch.arange(per_neuron.shape[1], device=per_neuron.device)
    return per_neuron[:, synapses.broadcast(neurons)]
