"""One step of a layered net of 0/1 neurons: the forward pass, and eqs. 27, 35, 36 and 42.

The equations are those of Bedaux and van Leeuwen. Weights lie presynaptic neuron first, so the
synapses of a firing neuron are one row, and those of a silent one are never touched. Every layer is
padded to whole blocks of ``LANES`` neurons, and states and masks hold one bit a neuron.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from torch_hebb.kernels.lanes import (
    LANES,
    above,
    count_bits,
    fill,
    load,
    lowest_bit,
    root,
    store,
    where,
)
from torch_hebb.trials.kernels.gaussian import draw_normal

LAYER = np.dtype(
    [
        ("width", "i8"),  # its neurons
        ("first", "i8"),  # its first block of neurons
        ("blocks", "i8"),
        ("origin", "i8"),  # its first block of weights
        ("winners", "i8"),  # 0 under threshold dynamics
        ("active", "i8"),  # how many of its neurons fire now
        ("reward_rate", "f8"),
        ("margin", "f8"),
        ("least_shortfall", "f8"),  # 0 for the rectified rule, else −∞
        ("punishment_rate", "f8"),
        ("activity", "f8"),
        ("noise", "f8"),
    ],
    align=True,
)

_INFINITY = 0x7FF0000000000000  # its bits in float64

Layer = Any  # one record of LAYER

# Compiled into the kernels that call them, and cached with those.
inlined = register_jitable(error_model="numpy", forceinline=True)


class Net(NamedTuple):
    """A network in flat arrays. ``layers[0]`` stands for the inputs, and has no weights."""

    layers: np.ndarray
    weights: np.ndarray
    plastic: np.ndarray  # one bit a weight
    threshold: np.ndarray
    rate_scale: np.ndarray  # 1 / active_inputs
    exists: np.ndarray  # one bit a neuron, clear for the padding
    state: np.ndarray  # one bit a neuron
    firing: np.ndarray  # from each layer's first neuron on, the indices of those that fire
    drive: np.ndarray  # h − θ
    normals: np.ndarray
    counter: np.ndarray  # the state of the noise generator
    mean: np.ndarray  # of the change of a neuron's synapses
    deviation: np.ndarray  # likewise


@inlined
def compute_drives(net: Net, below: Layer, layer: Layer, out: np.ndarray) -> None:
    """Write h − θ to ``out``."""
    weights, stride = net.weights, layer.blocks * LANES
    rows = net.firing[below.first * LANES : below.first * LANES + below.active]
    for block in range(layer.blocks):
        at, start = (layer.first + block) * LANES, (layer.origin + block) * LANES
        potential = fill(weights, 0)
        for row in rows:
            potential = potential + load(weights, start + row * stride)
        store(out, at, potential - load(net.threshold, at))


@inlined
def fire(net: Net, layer: Layer) -> None:
    """Set a layer's states from its drives."""
    if layer.winners:
        _compete(net, layer)
    else:
        _fire_above(net, layer, 0.0)
    list_firing(net, layer)


@inlined
def _fire_above(net: Net, layer: Layer, level: float) -> int:
    count = 0
    for block in range(layer.first, layer.first + layer.blocks):
        bits = above(load(net.drive, block * LANES), level) & net.exists[np.uint64(block)]
        net.state[np.uint64(block)] = bits
        count += count_bits(bits)
    return count


@inlined
def _compete(net: Net, layer: Layer) -> None:
    """Find a level that just the winners exceed, by bisection over the floats' bit patterns."""
    low, high = -_INFINITY, _INFINITY
    while low + 1 < high:
        middle = (low & high) + ((low ^ high) >> 1)  # their sum would overflow
        count = _fire_above(net, layer, _float_at(middle))
        if count == layer.winners:
            return
        low, high = (middle, high) if count > layer.winners else (low, middle)
    # Neurons tie for the last places. The first of them win.
    count = _fire_above(net, layer, _float_at(high))
    for block in range(layer.first, layer.first + layer.blocks):
        tied = above(load(net.drive, block * LANES), _float_at(low)) & net.exists[block]
        tied &= ~np.int64(net.state[block])
        while tied and count < layer.winners:
            net.state[block] |= tied & -tied
            tied, count = tied & (tied - 1), count + 1


@inlined
def _float_at(rank: int) -> float:
    return np.sign(rank) * np.int64(abs(rank)).view(np.float64)


@inlined
def list_firing(net: Net, layer: Layer) -> None:
    """Turn a layer's states into the indices of the neurons that fire."""
    first, blocks, end = layer.first, layer.blocks, layer.first * LANES
    for start in range(0, blocks, 4):  # 64 at a time, as each loop ends in a missed branch
        bits = np.int64(0)
        for block in range(start, min(start + 4, blocks)):
            bits |= np.int64(net.state[np.uint64(first + block)]) << (block - start) * LANES
        while bits:
            net.firing[np.uint64(end)] = start * LANES + lowest_bit(bits)
            bits, end = bits & (bits - 1), end + 1
    layer.active = end - first * LANES


@inlined
def mean_changes(net: Net, layer: Layer, reward: float) -> None:
    """Write to ``mean`` the change that the rules ask of each neuron's active synapses."""
    hebbian, anti_hebbian = reward * layer.reward_rate, (1 - reward) * layer.punishment_rate
    margin, least, activity = layer.margin, layer.least_shortfall, layer.activity
    for block in range(layer.first, layer.first + layer.blocks):
        at, firing = block * LANES, net.state[np.uint64(block)]
        change = anti_hebbian * where(firing, fill(net.drive, activity - 1), activity)
        if hebbian:
            spin = where(firing, fill(net.drive, 1), -1)
            shortfall = margin - spin * load(net.drive, at)
            change = change + hebbian * spin * where(above(shortfall, least), shortfall, least)
        store(net.mean, at, change * load(net.rate_scale, at))


@inlined
def learn(net: Net, below: Layer, layer: Layer, reward: float) -> None:
    """Apply the rules, with noise drawn for each synapse."""
    if reward * layer.reward_rate == 0 and (1 - reward) * layer.punishment_rate == 0:
        return
    mean_changes(net, layer, reward)
    for at in range(layer.first * LANES, (layer.first + layer.blocks) * LANES, LANES):
        store(net.deviation, at, layer.noise * load(net.mean, at))
    _add_changes(net, below, layer, layer.noise > 0)


@inlined
def _add_changes(net: Net, below: Layer, layer: Layer, noisy: np.bool_) -> None:
    """Add mean + deviation · N(0, 1) to each plastic synapse whose input fires."""
    weights, normals, width, blocks = net.weights, net.normals, layer.width, layer.blocks
    group = (len(normals) - 3 * LANES) // width  # the rows whose noise fits in at once
    for start in range(0, below.active, group):
        count = min(group, below.active - start)
        rows = net.firing[below.first * LANES + start : below.first * LANES + start + count]
        if noisy:
            draw_normal(normals, count * width, net.counter)
        for block in range(blocks):
            at, origin, drawn = (layer.first + block) * LANES, layer.origin + block, block * LANES
            mean = load(net.mean, at)
            deviation = load(net.deviation, at) if noisy else fill(weights, 0)
            for row in rows:
                # Past a row's end lies the next row's noise, but no plastic synapse.
                # The others add zero, as a masked store is slow on AMD without AVX-512.
                here, change = origin + row * blocks, mean + deviation * load(normals, drawn)
                change = where(net.plastic[np.uint64(here)], change, 0)
                store(weights, here * LANES, load(weights, here * LANES) + change)
                drawn += width


class FirstLayerSums(NamedTuple):
    """What stands in for the first layer's weights while its input stays the same.

    A neuron's potential sees only the sum of its n active synapses. If each changes by
    d (1 + δ z_j), the sum changes by d (n + δ √n z): one normal number, not n. What the synapses
    do apart from their mean is independent of that sum, and so of everything that the network
    does meanwhile. Over the steps it adds up to δ √(Σ d²) (ε_j − mean ε), with normal ε_j, and is
    drawn once, when the input changes. The weights then have exactly the paper's distribution.
    """

    synapses: np.ndarray  # n
    noise_scale: np.ndarray  # δ √n
    squares: np.ndarray  # Σ d²


@inlined
def start_summing(net: Net, sums: FirstLayerSums) -> None:
    """Start to learn on the first layer's drives alone."""
    below, layer = net.layers[0], net.layers[1]
    for block in range(layer.blocks):
        count = fill(net.drive, 0)
        for row in net.firing[: below.active]:
            count = where(net.plastic[layer.origin + row * layer.blocks + block], count + 1, count)
        store(sums.synapses, block * LANES, count)
        store(sums.noise_scale, block * LANES, layer.noise * root(count))
        store(sums.squares, block * LANES, 0)


@inlined
def learn_on_sums(net: Net, sums: FirstLayerSums, reward: float) -> None:
    """Apply the rules to the first layer's drives, with noise drawn for each neuron."""
    layer = net.layers[1]
    mean_changes(net, layer, reward)
    if layer.noise:
        draw_normal(net.normals, layer.width, net.counter)
    first = layer.first * LANES
    for at in range(0, layer.blocks * LANES, LANES):
        change = load(net.mean, first + at)
        total = load(sums.synapses, at) + load(sums.noise_scale, at) * load(net.normals, at)
        store(net.drive, first + at, load(net.drive, first + at) + change * total)
        store(sums.squares, at, load(sums.squares, at) + change * change)


@inlined
def write_sums(net: Net, sums: FirstLayerSums) -> None:
    """Bring the first layer's weights up to date with its drives."""
    below, layer = net.layers[0], net.layers[1]
    first, neurons = layer.first * LANES, range(0, layer.blocks * LANES, LANES)
    if layer.noise:
        for at in neurons:
            store(net.mean, first + at, 0)
            store(net.deviation, first + at, layer.noise * root(load(sums.squares, at)))
        _add_changes(net, below, layer, layer.noise > 0)
    # Sharing out what the drive still lacks adds the mean change, and takes off the mean of ε.
    compute_drives(net, below, layer, net.mean)
    for at in neurons:
        lacking = load(net.drive, first + at) - load(net.mean, first + at)
        store(net.mean, first + at, lacking / load(sums.synapses, at))
    _add_changes(net, below, layer, np.bool_(False))  # a plain False would be compiled apart
