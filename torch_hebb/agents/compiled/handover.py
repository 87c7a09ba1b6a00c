"""The state that passes between the layers and the compiled loops, at either end of a call."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hebb.agents.compiled.program import F, Layer, Placed
from torch_hebb.agents.compiled.support import require, view
from torch_hebb.learning.eligibility import EligibilityTraces
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.rnn.dynamics import Cells
from torch_hebb.nn.rnn.eligibility import Traces, TrialRecord
from torch_hebb.nn.rnn.slopes import Leak
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.record import Record
from torch_hebb.plasticity.rules import Rules
from torch_hebb.plasticity.update import Plastic
from torch_hebb.synapses.request import INPUTS

_ONE_STEP = Layout(torch.Size([1, 1]), (), 1)


def learning_state(
    learner: Plastic, rules: Rules, traces: EligibilityTraces, name: str
) -> dict[str, Any]:
    """Return views of the traces and the running means, and make those that a first step would."""
    weight = learner.synapses.weight
    neurons, inputs = weight.shape[:2]

    def traced(ending: str, *shape: int) -> np.ndarray:
        if not hasattr(traces, name + ending):
            traces.register_buffer(name + ending, weight.new_zeros(shape))
        if not (trace := getattr(traces, name + ending)).is_contiguous():
            traces.register_buffer(name + ending, trace := trace.contiguous())
        return view(trace, shape)

    state = {
        "trace": traced("", *weight.shape).reshape(neurons, -1),
        "moments": traced("_moments", INPUTS + inputs),
    }
    sizes = {"scalars": 3, "mean_input": inputs, "variance": neurons}
    if not isinstance(learner, PlasticLayer):  # a norm keeps nothing else from step to step
        return state | {key: np.zeros(size, F) for key, size in (sizes | {"bias_trace": 1}).items()}
    blank = {key: weight.new_zeros(size) for key, size in sizes.items()}
    means = learner.states.setdefault(rules.normalizing or "", blank)
    state["bias_trace"] = traced("_bias", neurons)
    return state | {key: view(means[key], (size,)) for key, size in sizes.items()}


def remember(layer: PlasticLayer, pre: np.ndarray, drive: np.ndarray, post: np.ndarray) -> None:
    """Leave one sample's activity in a layer. ``drive`` and ``post`` have the neurons first."""
    x = torch.from_numpy(pre.astype(F)[None])
    axes = *range(1, drive.ndim), 0
    h, y = (torch.from_numpy(each.transpose(axes).astype(F)[None]) for each in (drive, post))
    layer.keep(Record(x, h, y, Layout(torch.Size([1]), drive.shape[1:])))


def take_over(placed: Placed, layers: Sequence[Layer]) -> bool:
    """Copy a recurrent layer's state, and return whether it is in the middle of an episode."""
    rnn, potentials = placed.module, placed.stage.y
    potentials.fill(0)
    for layer in layers:
        layer.earlier.fill(0)
        layer.earlier_bias.fill(0)
    if going_on := rnn.state is not None:
        record = rnn.last_record
        one_step = record and rnn.continuity.ended is None and record.layout.shape == (1, 1)
        one_step = one_step and record.previous is None
        require(one_step, rnn, "was run or set from outside")
        potentials[:] = view(record.drive)[0, 0]
        for layer, steps, earlier in zip(layers, record.projections, record.earlier, strict=True):
            require(steps.used or not len(layer.trace), rnn, "was run or set from outside")
            layer.pre[:, 0] = view(steps.pre)[0, 0]
            if earlier and len(layer.trace):
                layer.earlier[:] = view(earlier[0].values)[0, 0]
                layer.earlier_bias[:] = view(earlier[0].bias)[0, 0]
    return going_on


def hand_back(
    placed: Placed, layers: Sequence[Layer], rules_of: Callable[[PlasticLayer], Rules]
) -> None:
    """Leave a recurrent layer as the plain path would."""
    rnn, (leak, start) = placed.module, _copy(placed.stage.vectors)
    states, steps, earlier = (_step(placed.stage.y), _step(placed.post), _ONE_STEP), [], []
    for module, layer in zip(rnn.projections, layers, strict=True):
        record = Record(_step(layer.pre), *states, rules_of(module), recurrent=True, used=True)
        steps.append(module.keep(record))
        values, bias = _copy(layer.earlier), _copy(layer.earlier_bias)
        traces = Traces(values[None, None], bias[None, None], bias.new_zeros(len(layer.moments)))
        earlier.append([traces] if len(layer.trace) else [])
    cells = Cells(rnn.neurons, rnn.dt, leak=leak)
    rnn.continuity.set(torch.cat(states[:2], 1), training=True)
    conditions: dict[str, Any] = {"cells": cells, "noise": None, "slopes": Leak(leak, 1)}
    conditions["start"] = torch.stack([start[None], steps[1].pre[0]], 1)
    rnn.keep(TrialRecord(steps[0].pre, *states, **conditions, projections=steps, earlier=earlier))


def _step(values: np.ndarray) -> Tensor:
    return _copy(values.reshape(1, 1, -1))


def _copy(values: np.ndarray) -> Tensor:
    """The loops write to their arrays again in the next call."""
    return torch.from_numpy(values.copy())
