"""The compiled loops over a layer's synapses. The rule itself is the library's row kernel."""

import numpy as np

from torch_hebb.agents.compiled.program import GAIN, F, Layer, Stage
from torch_hebb.agents.kernel import TINY
from torch_hebb.kernels.jit import kernel
from torch_hebb.plasticity.kernels import VECTORIZED, advance, learn_row
from torch_hebb.synapses.request import DOSE, ENERGY, INPUTS, POWER, ROWS

Floats = np.ndarray


@kernel(**VECTORIZED)
def copy(source: Floats, target: Floats) -> None:
    """Do ``target[:] = source``, which Numba is slow both to compile and to run."""
    for i in range(len(source)):
        target[i] = source[i]


@kernel(**VECTORIZED)
def gather(x: Floats, places: np.ndarray, patches: Floats) -> None:
    for j in range(len(places)):
        for p in range(places.shape[1]):
            patches[j, p] = x[np.uint32(places[j, p])] if places[j, p] >= 0 else F(0)


@kernel(**VECTORIZED)
def conduct(layer: Layer, drive: Floats) -> None:
    """Add W x − θ for the layer's last input to ``drive``."""
    weight, threshold, pre = layer.weight, layer.threshold, layer.pre
    synapses, positions = pre.shape
    if positions == 1:
        x = pre.reshape(-1)
        for i in range(len(weight)):
            total = F(0)
            for j in range(synapses):
                total += weight[i, j] * x[j]
            drive[i] += total - threshold[i]
        return
    maps = drive.reshape(-1, positions)
    for i in range(len(weight)):
        for p in range(positions):
            maps[i, p] -= threshold[i]
        for j in range(synapses):
            own = weight[i, j]
            for p in range(positions):
                maps[i, p] += own * pre[j, p]


@kernel(**VECTORIZED)
def send_back(layer: Layer, heard: Floats, places: np.ndarray, told: Floats) -> None:
    """Write what the feedback synapses conduct. ``places`` is empty except in a convolution."""
    feedback = layer.feedback
    told[:] = 0
    if not len(places):
        for i in range(len(feedback)):
            own = heard[i]
            for j in range(len(told)):
                told[j] += own * feedback[i, j]
        return
    maps, patch = heard.reshape(len(feedback), -1), np.empty(places.shape[1], F)
    for j in range(len(places)):
        patch[:] = 0
        for i in range(len(feedback)):
            own = feedback[i, j]
            for p in range(len(patch)):
                patch[p] += own * maps[i, p]
        for p in range(len(patch)):
            if places[j, p] >= 0:
                told[places[j, p]] += patch[p]


@kernel(**VECTORIZED)
def accumulate(layer: Layer, x: Floats, heard: Floats, fade: np.float32) -> None:
    """Fade a layer's traces, and add what each neuron has heard times its input."""
    pre, trace, bias_trace, rate = layer.pre, layer.trace, layer.bias_trace, _rate(layer)
    if not len(trace):
        return
    synapses, positions = pre.shape
    maps, flat = heard.reshape(-1, positions), pre.reshape(-1)
    for i in range(len(trace)):
        own = F(0)
        for p in range(positions):
            own += rate * maps[i, p]
        bias_trace[i] = _kept(bias_trace[i] * fade + own)
        if positions == 1:
            for j in range(synapses):
                trace[i, j] = _kept(trace[i, j] * fade + own * flat[j])
        else:
            for j in range(synapses):
                total = F(0)
                for p in range(positions):
                    total += maps[i, p] * pre[j, p]
                trace[i, j] = _kept(trace[i, j] * fade + rate * total)
    _measure(layer, x, fade)


@kernel(**VECTORIZED)
def apply_gains(stage: Stage, layer: Layer, x: Floats, y: Floats) -> None:
    """Multiply by a norm's gains, or add its biases. Each serves a run of neurons, in turn."""
    row, run = layer.weight[0], int(stage.constants[0])
    for start in range(0, len(x), len(row) * run):
        source, target = x[start:], y[start:]
        for j in range(len(row)):
            for i in range(j * run, (j + 1) * run):
                target[i] = source[i] * row[j] if stage.kind == GAIN else source[i] + row[j]


@kernel(**VECTORIZED)
def accumulate_gains(stage: Stage, layer: Layer, fade: np.float32) -> None:
    """Fade the traces of a norm's gains or biases, and add what their neurons have heard."""
    if not len(layer.trace):
        return
    trace, run, rate = layer.trace[0], int(stage.constants[0]), _rate(layer)
    for j in range(len(trace)):
        trace[j] = _kept(trace[j] * fade)
    for start in range(0, len(stage.x), len(trace) * run):
        x, heard = stage.x[start:], stage.heard[start:]
        for j in range(len(trace)):
            for i in range(j * run, (j + 1) * run):
                trace[j] += rate * (heard[i] * x[i] if stage.kind == GAIN else heard[i])
    _measure(layer, layer.mean_input, fade)  # which is zero, as they have no inputs to centre


@kernel(**VECTORIZED)
def _rate(layer: Layer) -> np.float32:
    return F(layer.rule[0] * layer.share)


@kernel(**VECTORIZED)
def _kept(value: np.float32) -> np.float32:
    return value if abs(value) > TINY else F(0)


@kernel(**VECTORIZED)
def _measure(layer: Layer, x: Floats, fade: np.float32) -> None:
    """Fade the moments, and add those of an input. Each pixel of an image counts as a row."""
    moments, share = layer.moments, layer.share
    sums, squares = moments[INPUTS:], F(0)
    pixels = len(x) // len(sums)
    for j in range(len(x)):
        squares += x[j] * x[j]
    if pixels == 1:
        for j in range(len(sums)):
            sums[j] = _kept(sums[j] * fade + x[j])
    else:
        image = x.reshape(-1, pixels)
        for j in range(len(sums)):
            total = sums[j] * fade
            for p in range(pixels):
                total += image[j, p]
            sums[j] = _kept(total)
    moments[POWER] = moments[POWER] * fade + share * share
    moments[DOSE] = moments[DOSE] * fade + share
    moments[ROWS] = moments[ROWS] * fade + pixels
    moments[ENERGY] = moments[ENERGY] * fade + squares / len(sums)


@kernel(**VECTORIZED)
def filter_input(layer: Layer, leak: Floats) -> None:
    """Fold a recurrent layer's last input into its leaky traces."""
    earlier, bias, pre = layer.earlier, layer.earlier_bias, layer.pre.reshape(-1)
    for i in range(len(earlier)):
        own = leak[i]
        bias[i] += own * (F(1) - bias[i])
        for j in range(len(pre)):
            earlier[i, j] = _kept(earlier[i, j] + own * (pre[j] - earlier[i, j]))


@kernel(**VECTORIZED)
def accumulate_earlier(layer: Layer, heard: Floats, leak: Floats) -> None:
    """Add the share of the credit that belongs to the steps before the last."""
    trace, earlier = layer.trace, layer.earlier
    for i in range(len(trace)):
        own = heard[i] * (F(1) - leak[i]) * _rate(layer)
        layer.bias_trace[i] += own * layer.earlier_bias[i]
        for j in range(trace.shape[1]):
            trace[i, j] += own * earlier[i, j]


@kernel(**VECTORIZED)
def learn(layer: Layer, signal: float, scale: float) -> None:
    """Apply the normalized rule to signal · scale · trace."""
    trace, size = layer.trace, F(signal * scale)
    if not len(trace):
        return
    moments = layer.moments.copy()
    moments[POWER] *= size * size
    moments[DOSE] *= size * signal
    if not moments[POWER] > 0:
        return
    mean_input = layer.mean_input
    schedule = advance(moments, layer.rule, layer.scalars, mean_input)
    change, inputs = np.empty(trace.shape[1], F), mean_input
    if len(change) > len(mean_input):  # the mean of a channel serves every place in the kernel
        inputs = np.empty_like(change)
        for j in range(len(inputs)):
            inputs[j] = mean_input[j * len(mean_input) // len(inputs)]
    weight, feedback, plastic = layer.weight, layer.feedback, layer.plastic
    bias, variance, threshold = layer.bias_trace, layer.variance, layer.threshold
    for i in range(len(trace)):
        for j in range(len(change)):
            change[j] = size * trace[i, j]
        rest = change, inputs, None, plastic[i], None, None
        own = size * bias[i], variance[i], threshold[i], schedule
        if layer.feedback_learns:
            variance[i], threshold[i] = learn_row(weight[i], feedback[i], *(rest + own))
        else:
            variance[i], threshold[i] = learn_row(weight[i], None, *(rest + own))
