"""Online learning in the compiled loop: one sample, in small dense layers.

Such a step is some thirty operations on tiny tensors, and nearly all of its time goes into calling
them. Each layer keeps its program, since tracing would take far longer. So only the default kinds
of rule are served, whose code reads nothing that could change.

With one rule at work, the result is that of the plain path to the last bit. The loop can then wait
until a run is long enough to pay for loading it, and a run still resumes exactly.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch.autograd.graph import increment_version

from torch_hebb import _host, kernels
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.plasticity.plan import rows_for
from torch_hebb.plasticity.signals import Signal
from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.rules.energy_saving import EnergySaving
from torch_hebb.synapses.request import LARGEST_CHANGE, Request, Term

MOST_SYNAPSES = 2**12
"""In a larger layer the arithmetic matters more than the calls, and torch's is the faster."""

WORTH_LOADING = 5000
"""So many plain steps take about as long as loading the loop."""

_taken = itertools.count()
_steps: "WeakKeyDictionary[DilutedLinear, tuple[tuple[Any, ...], _Step]]" = WeakKeyDictionary()


class _Step:
    """One update of a layer, on a working copy of its weights."""

    def __init__(self, layer: DilutedLinear) -> None:
        from torch_hebb.loop.learning import Learning
        from torch_hebb.loop.matrices import BySource
        from torch_hebb.loop.program import Program

        self._program = program = Program(layer.weight.dtype)
        weights, (targets, sources) = BySource(program, layer.synapses), layer.shape
        pre, post, potential = (program.buffer(size) for size in (sources, targets, targets))
        leaves: list[Any] = layer.rules.leaves  # whose rates go into the modulators
        rows = [(k._replace(rule=replace(k.rule, rate=1.0)), program.buffer(1)) for k in leaves]
        learning = Learning(program, layer, rows, weights, pre, post, potential=potential)
        self._modulators = {leaf.key: buffer.numpy() for leaf, buffer in rows}
        self._sides = [each.numpy() for each in (pre, post, potential, *learning.constants)]
        self._terms = [(post.numpy()[None], pre.numpy()[None]) for post, pre in learning.factors()]
        self._flat, self._weights = (
            k.numpy() for k in (weights.matrix.weights, weights.rows(weights.matrix.weights).T)
        )

    def plan(self, layer: DilutedLinear, signal: Signal, scale: float) -> bool:
        """Work out the new weights, and return whether they are beyond suspicion."""
        record, (pre, post, potential, threshold, divisor) = layer.recorded(), self._sides
        pre[:], post[:] = record.pre.numpy().ravel(), record.post.numpy().ravel()
        threshold[:], divisor[:] = _array(layer, "threshold"), _array(layer, "active_inputs")
        np.add(record.drive.numpy().ravel(), threshold, out=potential)
        for modulator in self._modulators.values():
            modulator[0] = 0
        for leaf, value in rows_for(layer.rules.leaves, signal, record.layout, len(post)):
            self._modulators[leaf.key][0] = value * (scale * leaf.rule.rate)
        self._weights[:] = _array(layer, "weight")
        self._program.run(0, 1)
        return bool(np.vdot(self._flat, self._flat) < (LARGEST_CHANGE / 2) ** 2)

    def write(self, layer: DilutedLinear) -> None:
        layer.note(Request([Term(post.copy(), pre.copy())]) for post, pre in self._terms)  # type: ignore[arg-type]
        np.multiply(self._weights, _array(layer, "mask"), out=_array(layer, "weight"))
        increment_version(layer.tensor("weight"))


def try_learning(learners: Sequence[Any], signal: Signal, scale: float) -> bool:
    """Update all the layers if this path suits every one of them, and return whether it did."""
    if not isinstance(value := signal.value, float):
        if value.numel() != 1 or not value.is_cpu:
            return False
        signal = signal._replace(value=float(value.item()))
    if not all(map(_suits, learners)):
        return False
    both_rules = not signal.signed and signal.value not in (0, 1)
    if not kernels.worth_loading(both_rules or next(_taken) >= WORTH_LOADING):
        return False
    steps = [(_step_of(layer), layer) for layer in learners]
    # The plain path decides whatever this one declines, and names the cause.
    if not all(step.plan(layer, signal, scale) for step, layer in steps):
        return False
    for step, layer in steps:
        step.write(layer)
    return True


def _suits(layer: Any) -> bool:
    return (
        type(layer) is DilutedLinear  # a subclass may do anything
        and layer.training
        and (record := layer.last_record) is not None
        and record.layout.shape.numel() == 1
        and record.rules is None
        and layer.shape[0] * layer.shape[1] <= MOST_SYNAPSES
        and layer.shape[0] > 1  # the loop divides a single number by another method
        and all(type(leaf.rule) in (EnergySaving, AntiHebbian) for leaf in layer.rules.leaves)
        and not layer.options()
        and (weight := layer.tensor("weight")).dtype in (torch.float32, torch.float64)
        and record.pre.dtype is record.drive.dtype is record.post.dtype is weight.dtype
        and record.pre.is_cpu
        and not weight.requires_grad
        and all(_array(layer, name) is not None for name in _TENSORS)
    )


_TENSORS = "weight", "mask", "plastic", "threshold", "active_inputs"


def _array(layer: DilutedLinear, name: str) -> Any:
    return _host.array(layer.tensor(name))


def _step_of(layer: DilutedLinear) -> _Step:
    plastic = _host.array(layer.plastic)
    assert plastic is not None
    key = (
        layer.rules,
        layer.tensor("weight").dtype,
        layer.firing_level,
        layer.winner_share,
        plastic.tobytes(),
    )
    if (known := _steps.get(layer)) is None or known[0] != key:
        _steps[layer] = known = key, _Step(layer)
    return known[1]
