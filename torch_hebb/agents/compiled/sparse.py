"""The compiled stand-in for action values on a sparse code."""

from typing import Any

import numpy as np
from torch import nn

from torch_hebb.agents.compiled.handover import remember
from torch_hebb.agents.compiled.support import check_layer, check_unhooked, require, view
from torch_hebb.agents.pathways import Coincidence, SparsePathway
from torch_hebb.nn.activations import KWinners
from torch_hebb.nn.linear import DilutedLinear


class CompiledSparse:
    """Stands in for a :class:`SparsePathway` whose layers are fully connected."""

    def __init__(self, pathway: SparsePathway) -> None:
        from torch_hebb.agents import kernel

        _check(pathway)
        self._kernel, self._pathway, readout = kernel, pathway, pathway.readout
        self._weight, self._threshold = view(readout.weight), view(readout.threshold)
        self._trace = view(pathway.traces.get_buffer("hebbian_0"))
        self._decay = pathway.traces.decay
        assert readout.hebbian is not None
        self._rates = (readout.hebbian.rate / view(readout.active_inputs)).tolist()
        if (expansion := pathway.expansion) is not None:
            self._centres = view(expansion.weight).T.copy(), view(expansion.threshold)
            self._drive = np.empty(expansion.out_features, np.float32)
            self._winners: Any = expansion.activation.k
        self._input: np.ndarray | None = None
        self._active: np.ndarray | None = None

    def expand(self, x: np.ndarray) -> np.ndarray:
        self._input = x
        return self._kernel.nearest(*self._centres, x, self._drive, self._winners)

    def read(self, active: np.ndarray) -> np.ndarray:
        self._active = active
        return self._kernel.sum_active(self._weight, active) - self._threshold

    def eligibility(self, active: np.ndarray, output: int) -> float:
        return self._decay * self._kernel.sum_active(self._trace, active).item(output)

    def record(self, active: np.ndarray, output: int, credit: float) -> None:
        self._kernel.mark(self._trace, self._decay, active, output, credit * self._rates[output])

    def modulate(self, signal: float) -> None:
        self._kernel.add_scaled(self._weight, self._trace, signal)

    def clear(self) -> None:
        self._trace.fill(0)

    def hand_back(self) -> None:
        """Leave the last step's activity in the layers, where a monitor looks for it."""
        if self._active is None:
            return
        code = np.zeros(self._weight.shape[1], np.float32)
        code[self._active] = 1
        values = self.read(self._active)
        remember(self._pathway.readout, code, values, values)
        if self._input is not None and self._pathway.expansion is not None:
            remember(self._pathway.expansion, self._input, self._drive - self._centres[1], code)


def _check(pathway: SparsePathway) -> None:
    for layer, activation in [(pathway.readout, nn.Identity), (pathway.expansion, KWinners)]:
        if layer is not None:
            require(type(layer) is DilutedLinear, layer, "has no compiled form")
            check_layer(layer)
            require(type(layer.activation) is activation, layer, "has another activation")
            check_unhooked(layer.activation)
            require(getattr(layer.activation, "above", None) is None, layer, "uses above")
            whole = layer.mask.numpy().all() and layer.plastic.numpy().all()
            require(whole, layer, "has absent or frozen synapses")
    require(type(pathway.readout.hebbian) is Coincidence, pathway.readout, "has another rule")
