"""Sequential energy-saving storage in a dense matrix, several patterns to a pass over the weights.

Given the patterns, each neuron learns on its own. ``LANES`` neurons are taken at a time, one to a
lane, and their weights stay in cache through all cycles.

A run of k two-valued patterns sorts the inputs into 2^k classes, by the patterns in which they
fire. Throughout the run, all plastic synapses of a neuron that come from one class change alike.
So one pass sums the weights of each class, the k learning steps are taken on those sums, strictly
in order, and the next pass adds each class's change. The classes are the leaves of a binary tree,
whose level μ splits them by pattern μ. In heap order, node n has the children 2n for silent and
2n + 1 for firing. Per pattern, the work is about (inputs + 2^k) / k instead of twice the inputs.

In 0/1 coding, a pass leaves out the inputs that are silent throughout its run. They add what they
are owed when they next fire.
"""

from typing import Any

import numpy as np

from torch_hebb.kernels.jit import kernel
from torch_hebb.kernels.lanes import LANES, above, fill, load, store, transpose, where
from torch_hebb.memory.kernels.constants import DIVERGED, LEARNING, SETTLED, RuleConstants

_ALL_LANES = 2**LANES - 1
_KEPT = 4
"""The number of runs whose changes are kept, in a ring, for the inputs that have yet to add one."""


def run_length(inputs: int) -> int:
    """Return k, chosen so that the tree costs less than a pass and fits the first-level cache."""
    return min(max(inputs.bit_length() // 2 - 1, 3), 6)


@kernel()
def plan_passes(firing: np.ndarray, length: int, bipolar: bool) -> tuple[np.ndarray, np.ndarray]:
    """Plan the order in which one cycle visits the inputs, from ``(patterns, inputs)`` flags.

    A last run without patterns adds the changes that are still owed.

    Returns:
        ``(visits, 2)``: the inputs by run and class, each with the place of the change it is owed;
        and ``(runs, 2^k)``: where each class ends.
    """
    count, inputs = firing.shape
    runs = -(-count // length) + 1
    route, ends = np.empty((runs * inputs, 2), np.uint32), np.empty((runs, 1 << length), np.uint64)
    leaf, visit = np.empty(inputs, np.uint8), np.empty(inputs, np.uint8)
    owed, chosen = np.empty(inputs, np.uint32), np.empty(inputs + 1, np.uint32)
    for j in range(inputs):
        owed[j] = 0  # the place of a change that is always zero
    size = np.uint64(0)
    for run in range(runs):
        depth, slot, end = max(min(length, count - run * length), 0), run % _KEPT, ends[run]
        for j in range(inputs):
            leaf[j] = 0
        for mu in range(run * length, run * length + depth):
            for j in range(inputs):
                leaf[j] = 2 * leaf[j] + firing[mu, j]
        for j in range(inputs):
            due = (owed[j] != 0) & ((owed[j] >> length + 1 == slot) | (depth == 0))
            visit[j] = (leaf[j] != 0) | due | bipolar
        visits = np.uint64(0)
        for j in range(inputs):
            chosen[visits] = j
            visits += visit[j]

        for k in range(len(end)):
            end[k] = 0
        for j in chosen[:visits]:
            end[leaf[j]] += np.uint64(1)
        for k in range(len(end)):
            end[k], size = size, size + end[k]
        for j in chosen[:visits]:
            place, node = end[leaf[j]], (slot << length + 1) + (1 << depth) + leaf[j]
            route[place, 0], route[place, 1] = j, owed[j] * LANES
            end[leaf[j]], owed[j] = place + np.uint64(1), node * (bipolar | (leaf[j] != 0))
    return route, ends


def pack(firing: np.ndarray) -> np.ndarray:
    """Turn ``(patterns, neurons)`` bools into ``(blocks, patterns)``, with a bit for each lane."""
    bits = np.packbits(firing, axis=1, bitorder="little")
    words = bits[:, ::2].astype(np.uint16)
    words[:, : bits.shape[1] // 2] |= bits[:, 1::2].astype(np.uint16) << 8
    return np.ascontiguousarray(words.T)


def scratch(inputs: int, dtype: np.dtype) -> np.ndarray:
    """Return five working arrays, each starting on a cache line and none on the same cache set."""
    size = LANES * (max(-(-inputs // LANES) * LANES, _KEPT * 2 << run_length(inputs)) + LANES + 5)
    memory = np.empty(5 * size + LANES, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + 5 * size].reshape(5, size)


@kernel(error_model="numpy")
def learn(
    weight: np.ndarray,
    mask: np.ndarray,
    plastic: np.ndarray,
    route: np.ndarray,
    ends: np.ndarray,
    length: int,
    targets: np.ndarray,
    constants: RuleConstants,
    space: np.ndarray,
    status: np.ndarray,
    first: int,
    last: int,
    cycles: int,
) -> None:
    """Run up to ``cycles`` more cycles in place, for the blocks ``first:last`` still learning.

    The arrays of ``constants`` must be padded to whole blocks.
    """
    inputs = weight.shape[1]
    tile, rows, sums, counts, changes = space[0], space[1], space[2], space[3], space[4]
    movable = np.empty(inputs, np.uint16)
    stride = (-(-inputs // LANES) + 1) * LANES  # not a power of two, at which rows evict each other
    zero, one = fill(tile, 0), fill(tile, 1)

    for block in range(first, last):
        if status[block] != LEARNING:
            continue
        top = block * LANES
        height = min(LANES, len(weight) - top)
        for k in range(height * stride, LANES * stride):
            rows[k] = 0
        for j in range(inputs):
            movable[j] = 0
        for lane in range(height):
            row, i, bit = rows[lane * stride :], top + lane, np.uint16(1 << lane)
            for j in range(inputs):
                value = weight[i, j]
                row[j] = value if mask[i, j] else np.float32(0)
            for j in range(inputs):
                movable[j] |= bit * ((mask[i, j] != 0) & (plastic[i, j] != 0))
        for j in range(0, inputs, 8):
            for lane in range(0, LANES, 8):
                transpose(rows, lane * stride + j, stride, tile, j * LANES + lane, LANES)

        for node in range(_KEPT * 2 << length):
            store(changes, node * LANES, 0)
        for _ in range(cycles):
            errors, place = zero, np.uint64(0)
            for run in range(len(ends)):
                spins = targets[block, run * length : (run + 1) * length]
                leaves = 1 << len(spins)
                for leaf in range(leaves):
                    total = plastic_count = zero
                    end = ends[run, leaf]
                    while place < end:
                        j, owed = route[place, 0], route[place, 1]
                        share = where(movable[j], one, zero)
                        moved = load(tile, j * LANES) + share * load(changes, owed)
                        store(tile, j * LANES, moved)
                        total, plastic_count = total + moved, plastic_count + share
                        place += np.uint64(1)
                    store(sums, (leaves + leaf) * LANES, total)
                    store(counts, (leaves + leaf) * LANES, plastic_count)
                tree = changes[(run % _KEPT * 2 << length) * LANES :]
                errors = errors + _take_steps(sums, counts, tree, spins, constants, top)
            if above(constants.diverged - errors, 0) != _ALL_LANES:  # NaN ends here too
                status[block] = DIVERGED
                return
            if not above(errors, load(constants.settled, top)):
                status[block] = SETTLED
                break

        for j in range(0, inputs, 8):
            for lane in range(0, LANES, 8):
                transpose(tile, j * LANES + lane, LANES, rows, lane * stride + j, stride)
        for lane in range(height):
            row, i = rows[lane * stride :], top + lane
            for j in range(inputs):
                weight[i, j] = row[j]


@kernel(inline="always")
def _take_steps(
    sums: np.ndarray,
    counts: np.ndarray,
    changes: np.ndarray,
    spins: np.ndarray,
    constants: RuleConstants,
    top: int,
) -> Any:
    """Learn one run on the tree, and return each lane's sum of squared errors.

    A node holds, for its class, Σ w_ij in ``sums``, the number of plastic synapses in
    ``counts``, and in ``changes`` what the steps so far have added to each of those.
    """
    for node in range((1 << len(spins)) - 1, 1, -1):
        off, on = 2 * node * LANES, (2 * node + 1) * LANES
        store(sums, node * LANES, load(sums, off) + load(sums, on))
        store(counts, node * LANES, load(counts, off) + load(counts, on))

    zero, silent = fill(sums, 0), fill(sums, constants.silent)
    errors = zero
    for level in range(len(spins)):
        firing = resting = firing_count = resting_count = zero
        for node in range(1 << level, 2 << level):
            off, on, change = 2 * node * LANES, (2 * node + 1) * LANES, load(changes, node * LANES)
            firing = firing + (load(sums, on) + load(counts, on) * change)
            firing_count = firing_count + load(counts, on)
            if constants.silent:
                resting = resting + (load(sums, off) + load(counts, off) * change)
                resting_count = resting_count + load(counts, off)
        drive = firing + silent * resting - load(constants.threshold, top)
        plastic_count = firing_count + silent * silent * resting_count

        spin = where(spins[level], fill(sums, 1), -1)
        shortfall = constants.margin - spin * drive
        if constants.rectify:
            shortfall = where(above(zero, shortfall), zero, shortfall)
        step = shortfall * spin * load(constants.gain, top)
        if constants.non_local:
            step = step / plastic_count
        can_learn = above(plastic_count, 0)  # with no active plastic synapse, an error stays
        step = where(can_learn, step, 0)
        errors = errors + where(can_learn, shortfall * shortfall, 0)

        for node in range(1 << level, 2 << level):
            change = load(changes, node * LANES)
            store(changes, 2 * node * LANES, change + silent * step)
            store(changes, (2 * node + 1) * LANES, change + step)
    return errors
