"""The eligibility traces of a recurrent layer, which carry a trial from one pass into the next."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.recording import Slope
from torch_hebb.nn.rnn.dynamics import Cells
from torch_hebb.nn.rnn.slopes import Leak, Shares, StepSlopes
from torch_hebb.plasticity.moments import measure
from torch_hebb.plasticity.plan import plan, reduction_of
from torch_hebb.plasticity.record import Record
from torch_hebb.plasticity.rules import Leaf
from torch_hebb.synapses.base import Synapses, full_precision
from torch_hebb.synapses.request import Request


class Traces(NamedTuple):
    """How each variable of a neuron depends on each of its weights. For a leaky neuron,

        e_ij ← (1 − α_i) e_ij + α_i x_j

    Unless all neurons are read, their recent rate is one more variable, which comes last.

    Attributes:
        values: e_ij, with the shape of the weights for each trial and each variable.
        bias: The same for an input that is always on, ``(batch, variables, neurons)``.
        moments: Those of the inputs that no update has seen yet, for a normalized rule.
        own_factors: Whether the rule has other factors than :class:`ThreeFactor`. The traces then
            filter the whole change that it asks for, with its rate, in place of the input.
    """

    values: Tensor
    bias: Tensor
    moments: Tensor
    own_factors: bool = False

    @classmethod
    def of(cls, layer: PlasticLayer, leaf: Leaf, record: Record, held: Sequence[Shares]) -> Self:
        """Return the traces that some steps leave, if they start from zero.

        Args:
            layer: The projection that keeps the traces.
            leaf: The rule that they are for.
            record: The steps, with inputs of shape ``(batch, time, in)``.
            held: For each variable, how much of each step's input it holds after the last one.
        """
        pre, synapses, layout = record.pre.to(held[0].steps), layer.synapses, record.layout
        running = layout._replace(time_dim=None).running_rows(pre)
        values, biases = [], []
        for shares, _ in held:
            if leaf.rule.passes_input:
                with full_precision(pre.device):
                    found = Request(values=synapses.outer_each(shares, pre), bias=shares.sum(1))
            else:
                rows = layout.time_first(shares).flatten(0, 1) / reduction_of(layer, layout)
                asked = plan(layer, record, layer.rules, [(leaf, rows)], 1.0).requests[leaf.branch]
                found = asked.factored().per_sequence(synapses, len(pre), layout.by_sequence)
            values.append(cast(Tensor, found.values))
            biases.append(torch.zeros_like(shares[:, 0]) if found.bias is None else found.bias)
        moments = measure(pre.flatten(0, 1), 0.0, 0.0, running)
        return cls(
            torch.stack(values, 1), torch.stack(biases, 1), moments, not leaf.rule.passes_input
        )

    def followed_by(self, later: Self, held: Sequence[Shares], synapses: Synapses) -> Self:
        """Add to the traces that later steps left what remains of these, and return them."""
        if self.own_factors != later.own_factors:  # the rule was replaced
            return later
        kept = torch.stack([each.start for each in held], 1)  # [:, now, before]
        for before in range(min(len(held), self.bias.shape[1])):
            share = kept[:, :, before]
            later.values.addcmul_(_for_synapses(share, synapses), self.values[:, before, None])
            later.bias.addcmul_(share, self.bias[:, before, None])
        return later._replace(moments=self.moments + later.moments)

    def after_update(self) -> Self:
        """Return the traces once an update has seen all inputs so far."""
        return self._replace(moments=torch.zeros_like(self.moments))

    def without(self, trials: Tensor | None) -> Self:
        """Return the traces with those of some trials, chosen by one bool each, set to zero."""
        if trials is None:
            return self
        values, bias = self.values.clone(), self.bias.clone()
        values[trials], bias[trials] = 0, 0
        return self._replace(values=values, bias=bias)

    def request(self, layer: PlasticLayer, leaf: Leaf, modulator: Tensor) -> Request:
        """Return η Σ m_i e_ij over the trials and the variables, for m shaped like ``bias``."""
        rule = leaf.rule
        if rule.ordered and self.own_factors:
            raise TypeError(
                f"{rule!r} depends on the order of the steps, which eligibility traces do not "
                "carry from one pass to the next; give each trial whole, in one forward pass"
            )
        count = min(modulator.shape[1], self.bias.shape[1])  # either may lack the recent rate
        modulator, values, bias = (each[:, :count] for each in (modulator, self.values, self.bias))
        if not self.own_factors:
            modulator = modulator * (rule.rate / layer.active_inputs if rule.scaled else rule.rate)
        return Request(
            values=(_for_synapses(modulator, layer.synapses) * values).sum((0, 1)),
            bias=(modulator * bias).sum((0, 1)) if rule.biased else None,
            moments=self.moments if leaf.measures else None,
        )


@dataclass(eq=False, slots=True, kw_only=True)
class TrialRecord(Record):
    """One call of a recurrent layer. Its drive is the potentials.

    Attributes:
        cells: The neurons.
        start: Their state before the first step.
        noise: The private noise, as an input current, or None.
        slopes: How credit goes back within each neuron.
        projections: The record of each projection.
        earlier: For each projection, the traces of earlier passes, one for each of its gated rules.
        previous: In their place, the call of the same pass that this one goes on from; or None.
        ended: The trials that were reset since that call, or None.
        recorder: Returns what recorded the pass, for as long as that lives.
    """

    cells: Cells
    start: Tensor
    noise: Tensor | None
    slopes: Leak | StepSlopes
    projections: Sequence[Record]
    earlier: Sequence[list[Traces]] = field(default_factory=lambda: ([], []))
    previous: "TrialRecord | None" = None
    ended: Tensor | None = None
    recorder: Callable[[], object] | None = None

    @property
    def variables(self) -> int:
        """The number of each neuron's variables."""
        return self.start.shape[1] - 1

    def recent_rates(self) -> Leak:
        """Return how credit goes back through y ← y + α (r − y), on which broadcast credit acts."""
        return Leak(self.cells.leak_rate(self.start), self.post.shape[1], self.cells.running)

    def shares(self, modulator: Tensor | None, final: Tensor | None, slope: Slope | None) -> Shares:
        """Take back the credit of each step, and that of the last variables and recent rates."""
        if final is None or slope is None or final.shape[1] == self.variables:
            return self.slopes.shares(modulator, final)
        recent = self.recent_rates().shares(None, final[:, -1:])
        more = slope(self.drive, self.post, recent.steps)
        own = self.slopes.shares(more if modulator is None else modulator + more, final[:, :-1])
        return Shares(own.steps, torch.cat([own.start, recent.start], 1))

    def history(self) -> Iterator["TrialRecord"]:
        """Yield this call, and then those of its pass that led up to it."""
        record: TrialRecord | None = self
        while record is not None:
            yield record
            record = record.previous

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        for record in list(self.history())[::-1]:  # the oldest first, or it would recurse too deep
            if id(record) not in memo:
                memo[id(record)] = Record.__deepcopy__(record, memo)
        return memo[id(self)]

    def carried_over(
        self, projections: Sequence[PlasticLayer], ended: Tensor | None, slope: Slope | None
    ) -> list[list[Traces]]:
        """Return the eligibility traces after this call, without those of the trials that ended.

        With a ``slope``, they include those of the recent rates.
        """
        calls = list(self.history())[::-1]
        traces = list(calls[0].earlier)
        for call, reset in zip(calls, [*(each.ended for each in calls[1:]), ended], strict=True):
            moved = call._moved(projections, traces, slope)
            traces = [[k.without(reset) for k in part] for part in moved]
        used = zip(traces, (steps.used for steps in self.projections), strict=True)
        return [[k.after_update() for k in part] if seen else part for part, seen in used]

    def _moved(
        self,
        projections: Sequence[PlasticLayer],
        before: Sequence[list[Traces]],
        slope: Slope | None,
    ) -> Iterator[list[Traces]]:
        """Yield each projection's traces after this call, given those before it."""
        held: list[Shares] = []
        for layer, steps, earlier in zip(projections, self.projections, before, strict=True):
            leaves = (steps.rules or layer.prepared).gated if layer.any_plastic else []
            if leaves and not held:
                like = self.start if slope else self.start[:, :-1]
                units = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
                held = [self.shares(None, k[:, None].expand_as(like), slope) for k in units]
            found = [Traces.of(layer, leaf, steps, held) for leaf in leaves]
            if len(earlier) == len(found):
                pairs = zip(earlier, found, strict=True)
                found = [old.followed_by(new, held, layer.synapses) for old, new in pairs]
            yield found


def _for_synapses(per_neuron: Tensor, synapses: Synapses) -> Tensor:
    """Broadcast the neurons' values, along the last dimension, to their synapses."""
    neurons = torch.arange(per_neuron.shape[-1], device=per_neuron.device)
    return per_neuron[..., synapses.broadcast(neurons)]
