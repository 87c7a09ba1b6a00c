"""The loop itself, and what it does for each instruction. Work on synapses follows the events."""

from typing import Any

import numpy as np

from torch_hebb.kernels.jit import kernel
from torch_hebb.kernels.lanes import (
    LANES,
    above,
    fill,
    load,
    lowest_bit,
    prefetch,
    store,
    transpose,
    where,
)
from torch_hebb.loop.instructions import (
    ADD,
    BY_POST,
    CONFINE,
    CROSSED,
    SCALE,
    Conduct,
    Deliver,
    Events,
    Find,
    Log,
    Map,
    Move,
    Product,
    Replay,
    Sample,
)
from torch_hebb.loop.kernel_types import (
    address_of,
    call,
    flagged,
    nonzero_lanes,
    onward,
    plus,
    read,
)

AHEAD = 3
"""Sparse rows are fetched so many events before their turn."""

_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_PART = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_part = kernel(**_PART)


@kernel(**_OPTIONS)
def run(table: np.ndarray, first: int, last: int, real: Any) -> int:
    """Take the steps from ``first``, and return where it stopped: at ``last``, or at a full log.

    Each row of the table has the index of an instruction's class in ``KINDS``, and its address.
    """
    for t in range(first, last):
        full = False
        for row in range(len(table)):
            kind, address = table[row, 0], table[row, 1]
            if kind == 0:
                code = read(address, Map, real)
                if code.first <= t < code.stop:
                    _map(code)
            elif kind == 1:
                _move(read(address, Move, real), t)
            elif kind == 2:
                _replay(read(address, Replay, real), t)
            elif kind == 3:
                find = read(address, Find, real)
                _find(find.values, find.events.size, find.events, t % find.events.depth)
            elif kind == 4:
                _deliver(read(address, Deliver, real), t)
            elif kind == 5:
                _conduct(read(address, Conduct, real), t, real)
            elif kind == 6:
                _product(read(address, Product, real))
            elif kind == 7:
                full |= _log(read(address, Log, real), t)
            else:
                _sample(read(address, Sample, real), t)
        if full:
            return t + 1
    return last


@_part
def _map(op: Map) -> None:
    count = op.size
    if address_of(op.marks):
        count = 0
        for first in range(0, op.size, 64):
            bits = nonzero_lanes(onward(op.marks, first))
            while bits:
                op.blocks[count] = first + lowest_bit(bits)
                bits, count = bits & (bits - 1), count + 1
    call(op.function, op.slots, count, address_of(op.blocks), address_of(op.marks))


@_part
def _move(op: Move, t: int) -> None:
    t = t % op.period if op.period else t
    target = onward(op.target, t * op.target_stride)
    source = onward(op.source, t * op.source_stride)
    for i in range(op.size):
        target[i] = source[i]


@_part
def _replay(op: Replay, t: int) -> None:
    for entry in range(op.row_pointers[t], op.row_pointers[t + 1]):
        op.target[op.columns[entry]] += op.values[entry]


@_part
def _find(values: Any, size: int, events: Events, slot: int) -> int:
    first, count = slot * events.size, 0
    for start in range(0, size, 64):
        bits = nonzero_lanes(onward(values, start))
        if size - start < 64:  # the padding of a buffer holds anything
            bits &= (1 << (size - start)) - 1
        while bits:
            i = start + lowest_bit(bits)
            events.neurons[first + count], events.values[first + count] = i, values[i]
            bits, count = bits & (bits - 1), count + 1
    events.counts[slot] = count
    return count


@_part
def _of_step(events: Events, t: int) -> tuple[int, Any, Any]:
    slot = t % events.depth
    first = slot * events.size
    return events.counts[slot], onward(events.neurons, first), onward(events.values, first)


@_part
def _deliver(op: Deliver, t: int) -> None:
    count, neurons, values = _of_step(op.events, t - op.age)
    for i in range(op.events.size):
        op.target[i] = 0
    for event in range(count):
        op.target[neurons[event]] = values[event]


@kernel(fastmath={"contract"}, **_PART)  # elsewhere, sums are rounded as torch rounds them
def _conduct(op: Conduct, t: int, real: Any) -> None:
    count, neurons, values = _of_step(op.events, t - op.age)
    matrix, target, gain, done = op.matrix, op.target, type(real)(op.gain), 0
    splits = address_of(op.negative) != 0
    if matrix.stride and not splits:  # four rows at a time save loads and stores
        done, width = count - count % 4, matrix.stride
        sums, weights = target, matrix.weights
        for event in range(0, done, 4):
            a, b = gain * values[event], gain * values[event + 1]
            c, d = gain * values[event + 2], gain * values[event + 3]
            at_a, at_b = neurons[event] * width, neurons[event + 1] * width
            at_c, at_d = neurons[event + 2] * width, neurons[event + 3] * width
            for i in range(0, width, LANES):
                first = load(sums, i) + a * load(weights, at_a + i) + b * load(weights, at_b + i)
                store(sums, i, first + (c * load(weights, at_c + i) + d * load(weights, at_d + i)))
    for event in range(done, count if matrix.stride else 0):
        x, row = gain * values[event], onward(matrix.weights, neurons[event] * matrix.stride)
        for i in range(matrix.targets):
            _receive(op, i, x * row[i], splits)
    for event in range(-AHEAD if count else 0, 0 if matrix.stride else count):
        if event + AHEAD < count and not matrix.stride:
            _fetch_row(matrix.starts, neurons[event + AHEAD], matrix.reached, matrix.weights)
        if event >= 0:
            j, x = neurons[event], gain * values[event]
            for k in range(matrix.starts[j], matrix.starts[j + 1]):
                term = x * matrix.weights[k] if address_of(matrix.weights) else x
                _receive(op, matrix.reached[k], term, splits)


@_part
def _fetch_row(starts: Any, row: int, first: Any, second: Any) -> None:
    """Sparse rows lie anywhere in memory, and waiting for them would take most of the time."""
    for entry in range(starts[row], min(starts[row + 1], starts[row] + 256) + 15, 16):
        prefetch(first, entry)
        if address_of(second):
            prefetch(second, entry)


@_part
def _receive(op: Conduct, i: int, term: Any, splits: bool) -> None:
    if splits and term < 0:
        op.negative[i] -= term
    else:
        op.target[i] += term


@_part
def _product(op: Product) -> None:
    """Walk from the side with the smaller share of events. That is seldom another than before."""
    matrix, by_post = op.matrix, op.notes[BY_POST] != 0
    if op.action == CONFINE:  # the events are those of the term's own product
        if op.notes[CROSSED]:
            _walk(op, by_post, CONFINE)
        return
    if _share(op, by_post) > 1 / 16:
        # From a source the synapses lie in a row, which is several times as quick to walk.
        shares = _share(op, True), _share(op, False)
        by_post = (16 if matrix.stride else 2) * shares[0] < shares[1]
        op.notes[BY_POST] = by_post
        if by_post:
            _share(op, True)
    op.notes[CROSSED] = _walk(op, by_post, ADD) if op.action == ADD else _walk(op, by_post, SCALE)


@_part
def _share(op: Product, by_post: bool) -> float:
    values, size = (op.post, op.matrix.targets) if by_post else (op.pre, op.matrix.sources)
    return _find(values, size, op.scratch, 0) / size


@_part
def _walk(op: Product, by_post: bool, action: int) -> bool:
    """Return whether a value has crossed a limit."""
    matrix, count, crossed = op.matrix, op.scratch.counts[0], False
    if by_post and not matrix.stride:
        for event in range(count):
            _fetch_row(
                matrix.row_pointers, op.scratch.neurons[event], matrix.places, matrix.columns
            )
        for event in range(count):
            own = op.scratch.neurons[event]
            for entry in range(matrix.row_pointers[own], matrix.row_pointers[own + 1]):
                prefetch(op.target, matrix.places[entry])
    for event in range(count):
        own, factor = op.scratch.neurons[event], op.scratch.values[event]
        if matrix.stride and by_post:
            for j in range(matrix.sources):
                crossed |= _touch(op, action, j * matrix.stride + own, j, factor * op.pre[j])
        elif matrix.stride:
            crossed |= _walk_row(op, action, own, factor)
        elif by_post:
            for entry in range(matrix.row_pointers[own], matrix.row_pointers[own + 1]):
                j = matrix.columns[entry]
                crossed |= _touch(op, action, matrix.places[entry], j, factor * op.pre[j])
        else:
            for k in range(matrix.starts[own], matrix.starts[own + 1]):
                crossed |= _touch(op, action, k, own, factor * op.post[matrix.reached[k]])
    return crossed


@_part
def _walk_row(op: Product, action: int, source: int, factor: Any) -> bool:
    first, size = source * op.matrix.stride, op.matrix.targets
    lowest, highest, done = op.lowest[source], op.highest[source], 0
    if action != SCALE:
        row, post = onward(op.target, first), op.post
        done = size - size % LANES
        for i in range(0, done, LANES):
            old = load(row, i)
            if action == ADD:
                store(row, i, plus(old, _if_plastic(op, first + i, factor * load(post, i), 0.0)))
            else:
                low = _if_plastic(op, first + i, fill(old, lowest), -np.inf)
                high = _if_plastic(op, first + i, fill(old, highest), np.inf)
                new = where(above(low - old, 0), low, old)
                store(row, i, where(above(new - high, 0), high, new))
    for i in range(done, size):
        _change(op, action, first + i, factor * op.post[i], lowest, highest)
    if address_of(op.marks):
        for block in range(first // LANES, (first + op.matrix.stride) // LANES):
            op.marks[block] = 1
    return True  # looking would cost as much as confining


@_part
def _if_plastic(op: Product, k: int, lanes: Any, otherwise: float) -> Any:
    """Choosing between the new and the old weights would become a masked store, which is slow."""
    if not address_of(op.plastic):
        return lanes
    return flagged(onward(op.plastic, k), lanes, fill(lanes, otherwise))


@_part
def _touch(op: Product, action: int, k: int, source: int, product: Any) -> bool:
    if address_of(op.marks):
        op.marks[k // LANES] = 1
    return _change(op, action, k, product, op.lowest[source], op.highest[source])


@_part
def _change(op: Product, action: int, k: int, product: Any, lowest: Any, highest: Any) -> bool:
    old = op.target[k]
    if action == CONFINE:
        new = lowest if old < lowest else old
        new = highest if new > highest else new
    else:
        new = old + (product * op.matrix.weights[k] if action == SCALE else product)
    op.target[k] = new if not address_of(op.plastic) or op.plastic[k] else old
    return (new < lowest) | (new > highest)


@_part
def _log(op: Log, t: int) -> bool:
    count, neurons, values = _of_step(op.events, t)
    filled = op.filled[0]
    for event in range(count):
        op.keys[filled + event] = t * op.events.size + neurons[event]
        op.values[filled + event] = values[event]
    op.filled[0] = filled + count
    return filled + count + op.events.size > op.room


@_part
def _sample(op: Sample, t: int) -> None:
    if (t + 1) % op.every == 0:
        row = onward(op.rows, t // op.every * op.size)
        for m in range(op.size):
            row[m] = op.source[op.places[m]]


@kernel()
def by_source(
    row_pointers: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    reached: np.ndarray,
    places: np.ndarray,
) -> None:
    """Sort compressed rows by column. Fill the other three indices of a ``Matrix``."""
    for column in columns:
        starts[column + 1] += 1
    starts[:] = np.cumsum(starts)
    free = starts.copy()
    for target in range(len(row_pointers) - 1):
        for entry in range(row_pointers[target], row_pointers[target + 1]):
            place = free[columns[entry]]
            reached[place], places[entry] = target, place
            free[columns[entry]] = place + 1


@kernel()
def spread(values: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Put each value in its place. Torch would first convert the places to 64 bits."""
    for entry, place in enumerate(places):
        out[place] = values[entry]


@kernel(**_OPTIONS)
def turn(
    source: np.ndarray, step: int, target: np.ndarray, by: int, rows: int, columns: int
) -> None:
    """Transpose a matrix between flat arrays, in which rows lie ``step`` and ``by`` apart."""
    high, wide = rows - rows % 8, columns - columns % 8
    for top in range(0, high, 64):
        for j in range(0, wide, 8):
            for i in range(top, min(top + 64, high), 8):
                transpose(source, i * step + j, step, target, j * by + i, by)
    for i in range(rows):
        for j in range(wide if i < high else 0, columns):
            target[j * by + i] = source[i * step + j]
