"""The compiled loops of an agent's step. ``compiled.py`` says when they stand in for torch."""

import functools
import math
from typing import NamedTuple

import numpy as np

from torch_hebb.kernels.jit import kernel

F = np.float32
TINY = F(1e-30)
"""A trace below this is set to zero, as denormal numbers are very slow to multiply."""

REORDER = {"reassoc", "contract"}
"""Lets sums be vectorized, and keeps NaN and infinity as they are."""


@kernel(fastmath=REORDER)
def nearest(
    weight: np.ndarray, threshold: np.ndarray, x: np.ndarray, drive: np.ndarray, count: int
) -> np.ndarray:
    """Return the ``count`` neurons of greatest drive. ``weight`` is ``(in, out)``."""
    drive[:] = 0
    for j in range(len(x)):
        row, value = weight[j], F(x[j])
        for i in range(len(drive)):
            drive[i] += row[i] * value
    best, places = np.full(count, -np.inf, F), np.zeros(count, np.int64)
    for i in range(len(drive)):
        value = drive[i] - threshold[i]
        if value > best[count - 1]:
            rank = count - 1
            while rank and value > best[rank - 1]:
                best[rank], places[rank] = best[rank - 1], places[rank - 1]
                rank -= 1
            best[rank], places[rank] = value, i
    return places


@kernel()
def sum_active(values: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Return each row's sum over the active columns."""
    sums = np.zeros(len(values))
    for i in range(len(values)):
        for j in active:
            sums[i] += values[i, j]
    return sums


@kernel()
def mark(trace: np.ndarray, decay: float, active: np.ndarray, output: int, amount: float) -> None:
    """Fade all traces, and add to those of one output's active synapses."""
    flat = trace.reshape(-1)
    for k in range(len(flat)):
        faded = flat[k] * F(decay)
        flat[k] = faded if abs(faded) > TINY else F(0)
    for j in active:
        trace[output, j] += F(amount)


@kernel()
def add_scaled(weight: np.ndarray, trace: np.ndarray, signal: float) -> None:
    weights, traces = weight.reshape(-1), trace.reshape(-1)
    for k in range(len(weights)):
        weights[k] += traces[k] * F(signal)


class Layer(NamedTuple):
    """Views of a layer's tensors and traces, and room for its activity.

    In a deep network a hidden layer is followed by layer normalization and a leaky rectifier.
    The lowest layer has an empty ``feedback``. ``moments`` and ``scalars`` are laid out as in
    ``plasticity/normalization.py``.
    """

    weight: np.ndarray
    feedback: np.ndarray
    mask: np.ndarray
    threshold: np.ndarray
    trace: np.ndarray
    bias_trace: np.ndarray
    moments: np.ndarray
    scalars: np.ndarray
    mean_input: np.ndarray
    variance: np.ndarray
    pre: np.ndarray
    drive: np.ndarray
    rate: float
    window: float
    epsilon: float
    leak: float


@kernel(fastmath=REORDER)
def _standardized(layer: Layer) -> tuple[np.ndarray, float]:
    centred = layer.drive - layer.drive.mean()
    gain = 1 / math.sqrt((centred * centred).mean() + layer.epsilon)
    return centred * F(gain), gain


@kernel(fastmath=REORDER)
def _conduct(layer: Layer) -> None:
    weight, pre, drive = layer.weight, layer.pre, layer.drive
    for i in range(len(drive)):
        total = F(0)
        for j in range(len(pre)):
            total += weight[i, j] * pre[j]
        drive[i] = total - layer.threshold[i]


@kernel(fastmath=REORDER)
def _send_back(layer: Layer, heard: np.ndarray) -> np.ndarray:
    feedback = layer.feedback
    below = np.zeros(feedback.shape[1], F)
    for i in range(len(feedback)):
        for j in range(len(below)):
            below[j] += heard[i] * feedback[i, j]
    return below


@kernel(fastmath=REORDER)
def _accumulate(layer: Layer, heard: np.ndarray, fade: np.float32) -> None:
    """Fade a layer's traces, and add what each neuron has heard times the input."""
    pre, trace, moments = layer.pre, layer.trace, layer.moments
    for i in range(len(heard)):
        own = heard[i] * F(layer.rate)
        layer.bias_trace[i] = layer.bias_trace[i] * fade + own
        for j in range(len(pre)):
            value = trace[i, j] * fade + own * pre[j]
            trace[i, j] = value if abs(value) > TINY else F(0)
    moments *= fade
    moments[:3] += 1
    moments[3] += (pre * pre).mean()
    moments[4:] += pre


@kernel(fastmath=REORDER)
def respond(layers: tuple[Layer, ...], x: np.ndarray) -> np.ndarray:
    """Return the outputs for an input, and leave each layer's input and drive in it."""
    layers[0].pre[:] = x
    for index in range(len(layers)):
        layer = layers[index]
        _conduct(layer)
        if index + 1 < len(layers):
            for i, value in enumerate(_standardized(layer)[0]):
                layers[index + 1].pre[i] = value if value > 0 else value * layer.leak
    return layers[-1].drive.astype(np.float64)


@kernel(fastmath=REORDER)
def record(layers: tuple[Layer, ...], credit: np.ndarray, decay: float) -> None:
    """Pass the outputs' credit down the feedback synapses, and add it to the faded traces."""
    heard = credit.astype(F)
    for index in range(len(layers) - 1, -1, -1):
        layer = layers[index]
        if index + 1 < len(layers):
            z, gain = _standardized(layer)
            for i in range(len(z)):
                heard[i] *= F(1) if z[i] > 0 else F(layer.leak)
            heard = (heard - heard.mean() - z * (heard * z).mean()) * F(gain)
        _accumulate(layer, heard, F(decay))
        heard = _send_back(layer, heard)


class Neurons(NamedTuple):
    """Leaky neurons: their α, and their potentials before and after the last step.

    ``inputs``, ``rates`` and ``bias`` are the leaky traces of the steps before that one.
    """

    leak: np.ndarray
    start: np.ndarray
    potentials: np.ndarray
    inputs: np.ndarray
    rates: np.ndarray
    bias: np.ndarray


@kernel(fastmath=REORDER)
def respond_recurrent(
    layers: tuple[Layer, Layer, Layer], neurons: Neurons, x: np.ndarray, going_on: bool
) -> np.ndarray:
    """Advance the input, recurrent and read-out synapses by a step, and return the outputs."""
    inward, recurrent, readout = layers
    leak, potentials = neurons.leak, neurons.potentials
    if going_on:
        for layer, earlier in ((inward, neurons.inputs), (recurrent, neurons.rates)):
            pre = layer.pre
            for i in range(len(leak)):
                for j in range(len(pre)):
                    value = earlier[i, j] + leak[i] * (pre[j] - earlier[i, j])
                    earlier[i, j] = value if abs(value) > TINY else F(0)
        neurons.bias[:] += leak * (1 - neurons.bias)
    neurons.start[:] = potentials
    inward.pre[:], recurrent.pre[:] = x, np.tanh(potentials)
    _conduct(inward)
    _conduct(recurrent)
    potentials += leak * (inward.drive + recurrent.drive - potentials)
    readout.pre[:] = np.tanh(potentials)
    _conduct(readout)
    return readout.drive.astype(np.float64)


@kernel(fastmath=REORDER)
def record_recurrent(
    layers: tuple[Layer, Layer, Layer], neurons: Neurons, credit: np.ndarray, decay: float
) -> None:
    """Add the credit to the faded traces, through each neuron's slope and its leaky traces."""
    inward, recurrent, readout = layers
    _accumulate(readout, credit.astype(F), F(decay))
    heard = _send_back(readout, credit.astype(F)) * (F(1) - readout.pre * readout.pre)
    now = heard * neurons.leak
    for layer, earlier in ((inward, neurons.inputs), (recurrent, neurons.rates)):
        _accumulate(layer, now, F(decay))
        trace = layer.trace
        for i in range(len(heard)):
            before = (heard[i] - now[i]) * F(layer.rate)
            layer.bias_trace[i] += before * neurons.bias[i]
            for j in range(trace.shape[1]):
                trace[i, j] += before * earlier[i, j]


@kernel(fastmath=REORDER)
def modulate(layers: tuple[Layer, ...], signal: float, scale: float) -> None:
    """Apply ``NormalizedThreeFactor`` without weight decay to signal · scale · trace."""
    size = signal * scale
    for layer in layers:
        moments, scalars, mean_input = layer.moments, layer.scalars, layer.mean_input
        weight, feedback, trace, mask = layer.weight, layer.feedback, layer.trace, layer.mask
        power, rows = moments[0] * F(size * size), moments[2]
        if power == 0:
            continue
        count = (1 - 1 / layer.window) * scalars[0] + 1
        scalars[0] = count
        scalars[1] += (power - scalars[1]) / count
        scalars[2] += (moments[3] / rows - scalars[2]) / count
        mean_input += (moments[4:] / rows - mean_input) / F(count)
        length, energy = layer.rate * math.sqrt(scalars[1]), scalars[2]
        centred = np.empty_like(mean_input)
        for i in range(len(weight)):
            bias, squares, shift = layer.bias_trace[i], F(0), F(0)
            for j in range(len(centred)):
                value = (trace[i, j] - bias * mean_input[j]) * F(mask[i, j])
                centred[j] = value
                squares += value * value
                shift += value * mean_input[j]
            latest = size * size * (squares + energy * bias * bias)
            layer.variance[i] += (latest - layer.variance[i]) / count
            if layer.variance[i] > 0:
                step = F(size * length / math.sqrt(layer.variance[i]))
                for j in range(len(centred)):
                    weight[i, j] += step * centred[j]
                for j in range(feedback.shape[1]):
                    feedback[i, j] += step * centred[j]
                layer.threshold[i] -= step * (bias * energy - shift)


@functools.cache
def compile_sparse() -> None:
    """Compile the loops of a sparse pathway now, so that a failure comes before any change."""
    matrix, vector, active = np.zeros((1, 1), F), np.zeros(1, F), np.zeros(1, np.int64)
    nearest(matrix, vector, np.zeros(1), vector, 1)
    sum_active(matrix, active)
    mark(matrix, 0.0, active, 0, 0.0)
    add_scaled(matrix, matrix, 0.0)


@functools.cache
def compile_deep(depth: int) -> None:
    """Do the same for a deep pathway of so many layers."""
    layers = (_specimen(),) * depth
    respond(layers, np.zeros(1))
    record(layers, np.zeros(1), 0.0)
    modulate(layers, 0.0, 0.0)


@functools.cache
def compile_recurrent() -> None:
    """Do the same for a recurrent pathway."""
    layer = _specimen()
    layers, vector, matrix = (layer, layer, layer), layer.pre, layer.trace
    neurons = Neurons(vector, vector, vector, matrix, matrix, vector)
    respond_recurrent(layers, neurons, np.zeros(1), False)
    record_recurrent(layers, neurons, np.zeros(1), 0.0)
    modulate(layers, 0.0, 0.0)


def _specimen() -> Layer:
    matrix, vector, mask = np.ones((1, 1), F), np.ones(1, F), np.ones((1, 1), np.uint8)
    moments, scalars = np.ones(5, F), np.ones(3, F)
    arrays = [matrix, matrix, mask, vector, matrix, vector, moments, scalars, *[vector] * 4]
    return Layer._make(arrays + [1.0] * 4)
