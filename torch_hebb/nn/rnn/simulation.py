"""One call of a recurrent layer: what its neurons do, and the record of that."""

import weakref
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_hebb import _large
from torch_hebb._fast_paths import hooked
from torch_hebb.loop import compiles
from torch_hebb.loop.tracing import Uncompilable
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.nn.recording import active_recorder
from torch_hebb.nn.rnn.conduction import Conduction
from torch_hebb.nn.rnn.dynamics import Cells, Drive, Trajectory
from torch_hebb.nn.rnn.eligibility import TrialRecord
from torch_hebb.nn.rnn.slopes import Leak, StepSlopes
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.record import Record

MOST_PRODUCTS = 2**18
"""Beyond this many multiplications in a step, torch's products of a whole batch make up for its
calls. A model other than the leaky one makes several times as many calls."""


class Simulation(NamedTuple):
    """All that a call depends on besides its input. Running it remembers nothing.

    Attributes:
        projections: The input and the recurrent synapses.
        cells: The neurons.
        start: Their state before the first step.
        noise: A current to add at each step, or None.
    """

    projections: tuple[DilutedLinear, DilutedLinear]
    cells: Cells
    start: Tensor
    noise: Tensor | None

    def run(self, x: Tensor, outside: Drive | None = None) -> Trajectory:
        """Return what the neurons do. Hooks may have turned the input into ``outside`` already."""
        (inward, recurrent), cells, start, noise = self
        if outside is None and cells.model.receptors:
            outside = Conduction(inward, cells).drive(x)
        current, total = outside or (inward.potential(x).to(start.dtype), None)
        bias = -(inward.threshold + recurrent.threshold).to(start.dtype)
        own = bias if noise is None else noise + bias
        outside = Drive(current + own, None if total is None else total + own.abs())
        if total is None and (found := self._compiled(outside.current)):
            return found
        transmit = Conduction(recurrent, cells)
        found = cells.run(start, outside, transmit, keep_drive=cells.leak is None)
        if transmit.arrived:
            return found._replace(sent=torch.cat(transmit.arrived, 1))
        return found

    def _compiled(self, current: Tensor) -> Trajectory | None:
        (_, layer), cells, start, _ = self
        weight, activation = layer.tensor("weight"), layer.activation
        if (
            compiles(current, weight, start, *([] if cells.leak is None else [cells.leak]))
            and len(current) * weight.numel() <= MOST_PRODUCTS * (8 if cells.leak is None else 1)
            and (cells.leak is None or _is_pure(activation))
            and not any(map(hooked, layer.modules()))
            and (layer.sparse or layer.mask.shape == weight.shape)
        ):
            from torch_hebb.nn.rnn import compiled

            with suppress(Uncompilable):
                return compiled.integrate(layer.synapses, activation, cells, current, start)
        return None

    @torch.no_grad()
    def record(self, x: Tensor, found: Trajectory) -> TrialRecord:
        """Return the record of a run, with one for each projection."""
        cells, start, recorder = self.cells, self.start.detach().clone(), active_recorder()
        # Copies, as the caller may write to the input and the output before the reward.
        x, rates = x.clone(), _large.empty_like(found.outputs).copy_(found.outputs)
        sent = [start[:, -1:], rates[:, :-1]] if found.sent is None else [found.sent]
        before = torch.cat(sent, 1, out=_large.empty_like(rates))
        layout = Layout(x.shape[:2], (), 1, cells.running, cells.dt)
        steps = found.potentials.detach(), rates, layout
        parts = [
            Record(pre, *steps, recorder.rules_of(layer) if recorder else None, recurrent=True)
            for layer, pre in zip(self.projections, (x, before), strict=True)
        ]
        slopes: Leak | StepSlopes
        if cells.leak is None:
            assert found.drive is not None
            slopes = StepSlopes(cells, start, found.drive.detach())
        else:
            slopes = Leak(cells.leak, x.shape[1], cells.running)
        return TrialRecord(
            *(x, *steps, parts[0].rules),
            cells=cells,
            start=start,
            noise=self.noise,
            slopes=slopes,
            projections=parts,
            recorder=None if recorder is None else weakref.ref(recorder),
        )


def _is_pure(activation: nn.Module) -> bool:
    """An activation of the user's may keep a state, which tracing it would spoil."""
    return type(activation).__module__ == nn.ReLU.__module__ and type(activation) is not nn.RReLU
