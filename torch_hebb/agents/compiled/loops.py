"""The compiled passes over a whole stack.

The stages and the layers come in typed lists. So one compilation serves every network, and a call
does not unpack each of their arrays again, which would take longer than a small network does.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.typed import List

from torch_hebb.agents.compiled import neurons, program, synapses
from torch_hebb.agents.compiled.program import F, Layer, Stage
from torch_hebb.kernels.jit import kernel
from torch_hebb.plasticity.kernels import VECTORIZED


@kernel(**VECTORIZED)
def respond(
    stages: Sequence[Stage], layers: Sequence[Layer], x: np.ndarray, going_on: bool
) -> np.ndarray:
    """Return the outputs for an input, and leave each stage's activity in it."""
    synapses.copy(x, stages[0].x)
    for stage in stages:
        kind = stage.kind
        if kind >= program.RECTIFIER:
            neurons.activate(kind, stage.constants, stage.x, stage.y, stage.kept)
        elif kind >= program.MAX_POOL:
            neurons.pool(stage)
        elif kind >= program.NORM:
            neurons.normalize(stage)
        elif kind >= program.GAIN:
            synapses.apply_gains(stage, layers[stage.layer], stage.x, stage.y)
        elif kind == program.RECURRENT:
            _integrate(stage, layers[stage.layer], layers[stage.layer + 1], going_on)
        else:
            layer = layers[stage.layer]
            if kind == program.CONVOLUTION:
                synapses.gather(stage.x, stage.places, layer.pre)
            else:
                synapses.copy(stage.x, layer.pre.reshape(-1))
            stage.y[:] = 0
            synapses.conduct(layer, stage.y)
    return stages[len(stages) - 1].y.astype(np.float64)


@kernel(**VECTORIZED)
def _integrate(stage: Stage, inward: Layer, recurrent: Layer, going_on: bool) -> None:
    """Advance leaky potentials by a step. ``kept`` is the output of their activation."""
    leak, start, potentials = stage.vectors[0], stage.vectors[1], stage.y
    synapses.copy(potentials, start)
    potentials[:] = 0
    for layer, x in ((inward, stage.x), (recurrent, stage.kept)):
        if going_on:
            synapses.filter_input(layer, leak)
        synapses.copy(x, layer.pre.reshape(-1))
        synapses.conduct(layer, potentials)
    for i in range(len(leak)):
        potentials[i] = start[i] + leak[i] * (potentials[i] - start[i])


@kernel(**VECTORIZED)
def record(
    stages: Sequence[Stage], layers: Sequence[Layer], credit: np.ndarray, decay: float
) -> None:
    """Pass the outputs' credit down the feedback synapses, and add it to the faded traces."""
    synapses.copy(credit, stages[len(stages) - 1].heard)
    for index in range(len(stages) - 1, -1, -1):
        stage = stages[index]
        kind, heard, told = stage.kind, stage.heard, stage.told
        if kind == program.RECURRENT:
            leak, heard = stage.vectors[0], heard.copy()
            for i in range(len(heard)):
                heard[i] *= leak[i]
            for layer in (layers[stage.layer], layers[stage.layer + 1]):
                synapses.accumulate(layer, layer.pre.reshape(-1), heard, F(decay))
                synapses.accumulate_earlier(layer, stage.heard, leak)
        elif kind < program.RECURRENT:
            synapses.accumulate(layers[stage.layer], stage.x, heard, F(decay))
        elif kind <= program.SHIFT:
            synapses.accumulate_gains(stage, layers[stage.layer], F(decay))
        if not len(told):
            return
        if kind >= program.RECTIFIER:
            slope = stage.kept
            for i in range(len(told)):
                told[i] = heard[i] * slope[i]
        elif kind >= program.MAX_POOL:
            neurons.pool_back(stage)
        elif kind >= program.NORM:
            neurons.normalize_back(stage)
        elif kind == program.SHIFT:
            synapses.copy(heard, told)
        elif kind == program.GAIN:
            synapses.apply_gains(stage, layers[stage.layer], heard, told)
        else:
            synapses.send_back(layers[stage.layer], heard, stage.places, told)


@kernel()
def modulate(layers: Sequence[Layer], signal: float, scale: float) -> None:
    for layer in layers:
        synapses.learn(layer, signal, scale)


@kernel()
def _list_of(first: Any) -> Any:
    items = List()
    items.append(first)
    return items


@kernel()
def _append(items: Any, item: Any) -> None:
    items.append(item)


def listed(items: Sequence[Any]) -> Any:
    """Return a typed list. Its own methods would be compiled anew in every process."""
    typed = _list_of(items[0])
    for item in items[1:]:
        _append(typed, item)
    return typed
