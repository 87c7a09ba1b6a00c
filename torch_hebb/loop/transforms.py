"""A layer's transforms and its write, as one piece of elementwise code over its synapses."""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torch_hebb.kernels.lanes import LANES
from torch_hebb.loop.matrices import BySource
from torch_hebb.loop.program import Program, Writes
from torch_hebb.loop.tracing import Uncompilable
from torch_hebb.plasticity.rules import Branch, Rules
from torch_hebb.plasticity.update import Plastic
from torch_hebb.rules.transform import Change, State, Transform
from torch_hebb.synapses.store import first_state

Pending = list[tuple[Tensor, Tensor | float]]


class Transforming:
    """Passes summed changes through the transforms, and applies costs and limits.

    A block of synapses is visited until a visit has left it as it was, and again after its next
    change. Under a signal any synapse may move at any step, so all are visited.

    Args:
        program: The program.
        layer: The layer.
        weights: The working copy of its weights.
        branches: The branches of its rules that take part.
        shown: What a transform that is ``modulated`` is shown, if there is one.

    Attributes:
        sums: The buffer in which each branch's change is to be added up, which a visit empties.
        marks: The blocks to visit, or None for all.
        states: The buffers of each transform's state, by its key.
    """

    def __init__(
        self,
        program: Program,
        layer: Plastic,
        weights: BySource,
        branches: Iterable[int],
        shown: State,
    ) -> None:
        self._program, self._layer, self._weights, self._shown = program, layer, weights, shown
        synapses, size = layer.synapses, len(weights.matrix.weights)
        self.sums = {branch: program.buffer(size) for branch in set(branches)}
        self.marks = None if shown else program.buffer(-(-size // LANES), torch.uint8).fill_(1)
        self.states: dict[str, dict[str, Tensor]] = {}
        self._movable = self._per_synapse(synapses.movable())
        self._cost = self._per_synapse(1.0 if synapses.cost is None else synapses.cost)
        self._lowest, self._highest = map(self._per_synapse, synapses.limits())

    def add(self, rules: Rules) -> None:
        """Append the code, after the instructions that fill the sums."""
        self._program.assign(rules.hebbian, lambda: self._writes(rules.root), marks=self.marks)

    def _per_synapse(self, given: Tensor | float) -> Any:
        """Return a symbol; or a number if all synapses share it, which saves memory traffic."""
        if not isinstance(given, Tensor):
            return given
        values = given.expand(self._layer.synapses.weight.shape)
        if (values == (first := values.flatten()[0])).all():
            return float(first)
        return self._program.symbol(self._weights.take(values, self._program.dtype))

    def _writes(self, root: Branch) -> Writes:
        writes: Pending = [(each, 0.0) for each in self.sums.values()]
        weight = self._program.symbol(buffer := self._weights.matrix.weights)
        change = self._through(root, writes)
        assert change is not None
        moved = (weight + change / self._cost).clamp(min=self._lowest).clamp(max=self._highest)
        return [*writes, (buffer, self._if_movable(moved, weight))]

    def _if_movable(self, values: Tensor, otherwise: Tensor | float) -> Tensor:
        if isinstance(self._movable, Tensor):
            return torch.where(self._movable > 0, values, otherwise)
        return values if self._movable else torch.zeros_like(values) + otherwise

    def _through(self, branch: Branch, writes: Pending) -> Tensor | None:
        found = [self._through(child, writes) for child in branch.children]
        found += (
            [self._program.symbol(self.sums[branch.index])] if branch.index in self.sums else []
        )
        if not (parts := [part for part in found if part is not None]):
            return None
        change = sum(parts[1:], parts[0])
        for key, transform in branch.transforms.items():
            change = self._if_movable(self._step(key, transform, change, writes), 0.0)
        return change

    def _step(self, key: str, transform: Transform, change: Tensor, writes: Pending) -> Tensor:
        symbol, weight = self._program.symbol, self._layer.synapses.weight
        if key not in self.states:
            state = self._layer.states.get(key) or first_state(transform, weight)
            if any(values.shape != weight.shape for values in state.values()):
                raise Uncompilable("it has a state that is not one for each synapse")
            self.states[key] = {name: self._weights.take(values) for name, values in state.items()}
        buffers = self.states[key]
        before = {name: symbol(buffer) for name, buffer in buffers.items()}
        before |= self._shown if transform.modulated else {}
        neurons: Any = SimpleNamespace(weight=symbol(self._weights.matrix.weights))
        result, after = transform.update_neurons(Change(change), neurons, before)
        if any(each is not None for each in result[1:]):
            raise Uncompilable("it changes whole neurons")
        writes += [(buffers[name], after[name]) for name in buffers if name in after]
        return result.values
