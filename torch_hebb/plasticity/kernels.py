"""The normalized rule as one compiled kernel on a neuron's row, and its loops over a layer.

Dense layers, sparse layers and agents call the same :func:`advance` and :func:`learn_row`. No
function here checks bounds. An argument that is None costs nothing, as Numba drops its branches.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_hebb.kernels.jit import IN_PLACE, VECTORIZED, kernel
from torch_hebb.rules.normalized import WILD
from torch_hebb.synapses.request import DOSE, ENERGY, INPUTS, POWER, ROWS
from torch_hebb.synapses.sparse_kernels import outer_row

Floats = NDArray[np.float32]
Flags = NDArray[np.bool_]
Settings = tuple[float, float, float, float]
"""The rule's rate, decay, window and saturation, which is infinite if there is none."""

Schedule = tuple[float, float, float, float, float, float]
"""What all neurons share in an update: its weight in a mean, ⟨x²⟩, η √⟨P⟩, the decay, how far its
inputs are trusted, and the signal's power over P_max."""

F: Any = np.float32


@kernel(**IN_PLACE)
def column_sums(values: Floats, sums: Floats) -> float:
    """Add the rows of a matrix to ``sums``, and return the sum of the squares of its entries."""
    squares = 0.0
    for i in range(len(values)):
        row, own = values[i], F(0)
        for j in range(len(row)):
            sums[j] += row[j]
            own += row[j] * row[j]
        squares += own
    return squares


@kernel(**VECTORIZED)
def summarize(
    post: Floats, pre: Floats, rate: float, scale: float, power: float, sums: Floats
) -> float:
    """Fill ``sums`` with Σ m for each neuron and then the moments, and return a bound on Σ m x."""
    bias, moments = sums[: post.shape[1]], sums[post.shape[1] :]
    of_post, of_pre = column_sums(post, bias), column_sums(pre, moments[INPUTS:])
    for i in range(len(bias)):
        bias[i] *= F(rate * scale)
    moments[POWER], moments[DOSE] = scale * scale * power, scale * power
    moments[ROWS], moments[ENERGY] = len(pre), of_pre / pre.shape[1]
    return rate * scale * math.sqrt(of_post * (of_pre + len(pre))) + 0 * moments[POWER]


@kernel(**IN_PLACE)
def _within(limit: float, value: float) -> float:
    return limit / value if value > limit > 0 else 1.0


@kernel(**VECTORIZED)
def advance(moments: Floats, settings: Settings, scalars: Floats, mean_input: Floats) -> Schedule:
    """Advance a layer's running means by moments whose power is positive."""
    rate, decay, window, saturation = settings
    power, dose, rows = float(moments[POWER]), float(moments[DOSE]), float(moments[ROWS])
    surplus, rows = max(dose / power * dose / saturation, 1.0), rows if rows > 0 else 1.0
    scalars[0] = (1 - 1 / window) * scalars[0] + 1
    share = 1 / float(scalars[0])
    scalars[1] += share * (power / surplus - scalars[1])
    trust = _within(WILD * float(scalars[2]), moments[ENERGY] / rows)
    scalars[2] += share * trust * (moments[ENERGY] / rows - scalars[2])
    sums = moments[INPUTS:]
    for j in range(len(mean_input)):
        mean_input[j] += F(share * trust) * (sums[j] * F(1 / rows) - mean_input[j])
    size = rate * math.sqrt(float(scalars[1]))
    return share, float(scalars[2]), size, -math.expm1(-decay * dose / surplus), trust, surplus


@kernel(**IN_PLACE)
def learn_row(
    weights: Floats,
    feedback: Floats | None,
    change: Floats,
    inputs: Floats,
    exists: Flags | None,
    plastic: Flags,
    lowest: Floats | None,
    highest: Floats | None,
    bias: float,
    variance: float,
    threshold: float,
    schedule: Schedule,
) -> tuple[float, float]:
    """Move the synapses of one neuron, and return its new variance and threshold.

    Args:
        weights: The forward weights. All other arrays have one value for each of them.
        feedback: The feedback weights that learn with them, if any.
        change: Σ m_i x_j. It is used up as scratch space.
        inputs: The running mean of each synapse's input.
        exists: Which synapses exist, or None if all do. The others are set to zero.
        plastic: Which of them learn.
        lowest: The lowest weight that signs and bounds allow, or None if there are none.
        highest: The highest one.
        bias: Σ m_i.
        variance: The running mean of the squared length of the neuron's change.
        threshold: θ.
        schedule: What :func:`advance` returned.
    """
    share, energy, size, decay, trust, surplus = schedule
    b, squares, shift, count = F(bias), F(0), F(0), F(0)
    for j in range(len(weights)):
        movable = F(plastic[j]) if exists is None else F(plastic[j] & exists[j])
        centred = (change[j] - b * inputs[j]) * movable
        change[j] = centred
        squares += centred * centred
        shift += centred * inputs[j]
        count += movable
    length = (squares + energy * b * b) * trust * trust
    kept = max(_within(WILD * variance, length), 1 / surplus)
    variance += share * (length * kept - variance)
    taught = F(variance) > 0
    step, decay = (size * trust * math.sqrt(kept / variance), decay) if taught else (0.0, 0.0)
    if feedback is not None:
        _move(feedback, change, inputs, exists, plastic, lowest, highest, F(step), F(decay))
    clipped = _move(weights, change, inputs, exists, plastic, lowest, highest, F(step), F(decay))
    if count:
        threshold += clipped - step * (energy * b - shift) - decay * threshold
    return variance, threshold


@kernel(**IN_PLACE)
def _move(
    weights: Floats,
    change: Floats,
    inputs: Floats,
    exists: Flags | None,
    plastic: Flags,
    lowest: Floats | None,
    highest: Floats | None,
    step: np.float32,
    decay: np.float32,
) -> float:
    """Write one pathway, and return what signs and bounds added to the mean potential."""
    clipped = F(0)
    for j in range(len(weights)):
        old = weights[j]
        if exists is not None:
            old = old if exists[j] else F(0)
        movable = F(plastic[j]) if exists is None else F(plastic[j] & exists[j])
        new = old + (step * change[j] - decay * old) * movable
        if lowest is not None and highest is not None:
            confined = min(max(new, lowest[j]), highest[j]) if movable else new
            clipped += (confined - new) * inputs[j]
            new = confined
        weights[j] = new
    return float(clipped)


@kernel(**IN_PLACE)
def combine(shares: Floats, gain: float, rows: Floats, scratch: np.ndarray, total: Floats) -> None:
    """Fill ``total`` with gain · Σ shares_k rows_k. Zeros are skipped, and the rest go in fours."""
    count, g = 0, F(gain)
    for k in range(len(shares)):
        scratch[count] = k
        count += shares[k] != 0
    for j in range(len(total)):
        total[j] = 0
    for k in range(0, count - 3, 4):
        p, q, r, s = scratch[k], scratch[k + 1], scratch[k + 2], scratch[k + 3]
        a, b, c, d = g * shares[p], g * shares[q], g * shares[r], g * shares[s]
        for j in range(len(total)):
            total[j] += a * rows[p, j] + b * rows[q, j] + c * rows[r, j] + d * rows[s, j]
    for k in range(count - count % 4, count):
        p = scratch[k]
        a = g * shares[p]
        for j in range(len(total)):
            total[j] += a * rows[p, j]


@kernel(**VECTORIZED)
def learn_dense(
    weight: Floats,
    feedback: Floats | None,
    mask: Flags,
    plastic: Flags,
    limits: Floats | None,
    threshold: Floats,
    post: Floats,
    values: Floats,
    gain: float,
    sums: Floats,
    settings: Settings,
    scalars: Floats,
    mean_input: Floats,
    variance: Floats,
    groups: int,
) -> None:
    """Apply the rule to a dense layer, whose tensors come with one row for each neuron.

    Σ m x is ``gain`` · postᵀ ``values``, or ``gain`` · ``values`` if ``post`` has no rows. ``sums``
    is as :func:`summarize` leaves it. ``limits`` holds the lowest and the highest weights, for each
    neuron or in one row for all.
    """
    neurons, synapses = weight.shape
    schedule = advance(sums[neurons:], settings, scalars, mean_input)
    # In a convolution, the mean of a channel serves every place in the kernel.
    places = synapses * groups // len(mean_input)
    inputs = (mean_input if places == 1 else np.repeat(mean_input, places)).reshape(groups, -1)
    change, g, scratch = np.empty(synapses, F), F(gain), np.empty(len(post), np.uint64)
    for i in range(neurons):
        if len(post) == 0:
            for j in range(synapses):
                change[j] = g * values[i, j]
        else:
            combine(post[:, i], g, values, scratch, change)
        variance[i], threshold[i] = learn_row(
            weight[i],
            None if feedback is None else feedback[i],
            change,
            inputs[i * groups // neurons],
            mask[i],
            plastic[i],
            None if limits is None else limits[0, i % limits.shape[1]],
            None if limits is None else limits[1, i % limits.shape[1]],
            sums[i],
            variance[i],
            threshold[i],
            schedule,
        )


@kernel(**IN_PLACE)
def learn_sparse(
    weight: Floats,
    feedback: Floats | None,
    pointers: np.ndarray,
    columns: np.ndarray,
    plastic: Flags,
    limits: Floats | None,
    by_input: bool,
    threshold: Floats,
    post: Floats,
    values: Floats,
    gain: float,
    bias: Floats,
    mean_input: Floats,
    variance: Floats,
    schedule: Schedule,
    scratch: Floats,
    start: int,
    stop: int,
) -> None:
    """Apply the rule to the neurons ``start:stop`` of a sparse layer.

    Σ m x comes from ``post`` and ``values`` as ``(neurons, samples)``, or is the one row of
    ``values`` if ``post`` has no rows. ``limits`` holds the lowest and the highest weights, for
    each synapse or ``by_input``. ``scratch`` has four rows as long as the longest neuron's.
    """
    for i in range(start, stop):
        first, end = pointers[i], pointers[i + 1]
        own, count = columns[first:end], end - first
        change, inputs = scratch[0, :count], scratch[1, :count]
        lowest, highest = scratch[2, :count], scratch[3, :count]
        if len(post):
            outer_row(own, post[i], values, gain, change)
        else:
            for k in range(count):
                change[k] = values[0, first + k]
        for k in range(count):
            inputs[k] = mean_input[np.uint64(own[k])]
        if limits is not None:
            for k in range(count):
                place = np.uint64(own[k] if by_input else first + k)
                lowest[k], highest[k] = limits[0, place], limits[1, place]
        variance[i], threshold[i] = learn_row(
            weight[first:end],
            None if feedback is None else feedback[first:end],
            change,
            inputs,
            None,
            plastic[first:end],
            None if limits is None else lowest,
            None if limits is None else highest,
            bias[i],
            variance[i],
            threshold[i],
            schedule,
        )
