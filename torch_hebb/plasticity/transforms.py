"""Passing the summed changes of a layer through its transforms. Nothing here changes anything."""

from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hebb.plasticity.rules import SIGNAL, Branch, Rules
from torch_hebb.plasticity.units import EXCESS, TARGET, in_units, shrunk
from torch_hebb.rules.transform import Change, Moments, State, Transform
from torch_hebb.synapses import bitwise
from torch_hebb.synapses.base import Synapses, full_precision
from torch_hebb.synapses.request import INPUTS, Request, plus
from torch_hebb.synapses.store import first_state


class _Neurons:
    """The :class:`~torch_hebb.rules.Neurons` of some synapses."""

    def __init__(self, synapses: Synapses, moments: Tensor | None) -> None:
        self._synapses, self._moments = synapses, moments
        self._precision = torch.promote_types(synapses.weight.dtype, torch.float32)

    @property
    def weight(self) -> Tensor:
        return self._synapses.conducting().detach().to(self._precision, copy=True)

    @property
    def moments(self) -> Moments:
        if self._moments is None:
            raise TypeError("only a transform with `normalizes = True` in its class gets moments")
        power, dose, rows, energy = self._moments[:INPUTS]
        return Moments(power, dose, rows, energy, self._moments[INPUTS:])

    @cached_property
    def movable(self) -> Tensor:
        return self._synapses.movable()

    def sum(self, values: Tensor) -> Tensor:
        return self._synapses.neuron_sums(bitwise.masked(values, self.movable))

    def count(self) -> Tensor:
        return self._synapses.neuron_sums(bitwise.as_numbers(self.movable).to(self._precision))

    def spread(self, per_neuron: Tensor) -> Tensor:
        return self._synapses.broadcast(per_neuron)

    def spread_inputs(self, per_input: Tensor) -> Tensor:
        return self._synapses.broadcast_inputs(per_input)


class _Result(NamedTuple):
    """What a branch gives. ``feedback`` is ``forward`` until a transform has read the weights."""

    forward: Change
    feedback: Change
    moments: Tensor | None


class Transformation:
    """One update's way through the transforms.

    Args:
        rules: The layer's rules.
        requests: What the leaves of each branch ask for.
        synapses: The layer's synapses.
        kept: What the layer keeps for its transforms.
        given: The states of the update, which may hold a read-out's target and the signal.

    Attributes:
        forward: The change to write to the forward synapses and the thresholds.
        feedback: That of the feedback synapses.
        states: The next state of each transform that has any.
    """

    def __init__(
        self,
        rules: Rules,
        requests: Mapping[int, Request],
        synapses: Synapses,
        kept: Mapping[str, State],
        given: Mapping[str, State],
    ) -> None:
        self._requests, self._synapses, self._kept, self._given = requests, synapses, kept, given
        self._feedback = synapses.feedback if rules.moves_feedback else None
        self.states: dict[str, State] = {}
        with torch.no_grad(), full_precision(synapses.weight.device):
            result = self._through(rules.root)
            assert result is not None
            self.forward = self.feedback = self._as_request(result.forward)
            if result.feedback is not result.forward:
                self.feedback = self._as_request(result.feedback)

    def _through(self, branch: Branch) -> _Result | None:
        parts = [result for child in branch.children if (result := self._through(child))]
        if branch.index is not None and branch.index in self._requests:
            summed = self._requests[branch.index].summed(self._synapses)
            assert summed.values is not None
            values = bitwise.masked(summed.values, self._synapses.movable())
            bias = None if self._synapses.threshold is None else summed.bias
            parts.insert(
                0, _Result(change := Change(values, summed.decay, bias), change, summed.moments)
            )
        if not parts:
            return None
        forward = feedback = reduce(_added, (each.forward for each in parts))
        if any(each.feedback is not each.forward for each in parts):
            feedback = reduce(_added, (each.feedback for each in parts))
        moments = next((each.moments for each in parts if each.moments is not None), None)

        for key, transform in branch.transforms.items():
            moved = self._step(key, transform, forward, self._synapses, moments)
            if self._feedback is not None and (transform.reads_weight or feedback is not forward):
                pathway = self._synapses.with_weight(self._feedback)
                feedback = self._step(feedback_key(key), transform, feedback, pathway, moments)
            else:
                feedback = moved
            forward = moved
        return _Result(forward, feedback, moments)

    def _step(
        self,
        key: str,
        transform: Transform,
        change: Change,
        synapses: Synapses,
        moments: Tensor | None,
    ) -> Change:
        neurons, shape = _Neurons(synapses, moments), synapses.weight.shape
        before = self._kept.get(key) or first_state(transform, synapses.weight)
        shown = self._given.get(SIGNAL, {}) if transform.modulated else {}
        if transform.modulated and not shown:
            raise ValueError(f"{type(transform).__name__} cannot take a signal from a trace")
        change, state = transform.update_neurons(change, neurons, {**before, **shown})
        if not (isinstance(change.values, Tensor) and change.values.shape == shape):
            raise ValueError(
                f"{type(transform).__name__} must return a change of the weight's shape "
                f"{tuple(shape)}, got {getattr(change.values, 'shape', change.values)}"
            )
        if state:
            self.states[key] = {**before} | {
                name: torch.as_tensor(values, device=synapses.weight.device)
                for name, values in state.items()
                if name not in shown
            }
        change = change._replace(values=bitwise.masked(change.values, neurons.movable))
        if transform.normalizes and TARGET in self._given:
            return in_units(change, self._given[TARGET], neurons.count().sign())
        # A trace has left it in the layer, since the pass that measured it is gone.
        if transform.normalizes and (found := self._given.get(EXCESS) or self._kept.get(EXCESS)):
            return shrunk(change, found["share"], neurons.count().sign())
        return change

    def _as_request(self, change: Change) -> Request:
        values, decay, bias, threshold_decay, mean_input = change
        if threshold_decay is not None and (threshold := self._synapses.threshold) is not None:
            bias = plus(bias, threshold_decay * threshold.detach())
        decay = decay if self._synapses.decays else None
        return Request(values=values, decay=decay, bias=bias, mean_input=mean_input)


def feedback_key(key: str) -> str:
    """Return the key of a transform's state in the feedback synapses."""
    return f"feedback.{key.partition('.')[2]}"


def _added(first: Change, second: Change) -> Change:
    sums: list[Any] = [plus(a, b) for a, b in zip(first[:-1], second[:-1], strict=True)]
    return Change._make(
        [*sums, second.mean_input if first.mean_input is None else first.mean_input]
    )
