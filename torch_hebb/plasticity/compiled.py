"""The fast path of the normalized rule, for float32 on the CPU.

In plain PyTorch the rule is some eighty operations, of which twenty pass over all the weights. The
row kernel normalizes and writes a neuron's synapses while they are in the cache. A normalized step
is finite whenever the change that it comes from is, so the verdict needs no pass of its own.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from torch_hebb import _host, kernels
from torch_hebb.kernels.threads import run_together
from torch_hebb.plasticity.credit import Credit
from torch_hebb.plasticity.rules import Rules
from torch_hebb.rules.normalized import Normalize
from torch_hebb.rules.transform import State
from torch_hebb.synapses.base import Synapses, full_precision
from torch_hebb.synapses.request import INPUTS, LARGEST_CHANGE, POWER, Request
from torch_hebb.synapses.sparse_compiled import Rows

FEW_ROWS, FEW_PRODUCTS = 4, 2**20
"""Up to this many samples or multiplications, the loop forms Σ m x faster than a matrix product."""

_NO_ROWS = np.zeros((0, 0), np.float32)

_UNFIT = id(None)


@functools.cache
def _loops() -> Any:
    from torch_hebb.plasticity import kernels as loops

    return loops


class _Job(NamedTuple):
    """What the loop over a layer takes, apart from its synapses.

    Attributes:
        post: The modulators, ``(samples, neurons)``, or no rows if the change is summed already.
        values: The inputs, ``(samples, inputs)``, or else the summed change.
        gain: What multiplies the change.
        sums: Σ m for each neuron, and then the moments.
    """

    post: np.ndarray
    values: np.ndarray
    gain: float
    sums: np.ndarray


def constants_of(rules: Rules, *, decays: bool = True) -> tuple[float, float, float, float] | None:
    """Return the loops' settings, if all that the rules ask for goes through one ``Normalize``."""
    only = rules.transforms.get(rules.normalizing or "")
    if type(only) is not Normalize or len(rules.transforms) > 1 or rules.branches > 1:
        return None
    decay = only.decay if decays and only.rate else 0
    return float(only.rate), float(decay), float(only.window), float(only.saturation or math.inf)


def prepare(
    synapses: Any, rules: Rules, requests: Mapping[int, Request | Credit], states: dict[str, State]
) -> Callable[[], None] | None:
    """Return the call that writes a change which is known to be sound, or None for the plain path.

    Args:
        synapses: Those that are to change.
        rules: The rules that they learn by.
        requests: What those ask of them.
        states: Where the layer keeps the running means.
    """
    if (key := rules.normalizing) is None or synapses.noise or synapses.cost is not None:
        return None
    weight, constants = _host.array(synapses.weight), constants_of(rules, decays=synapses.decays)
    if weight is None or constants is None or not kernels.enabled():
        return None
    asked, pathway = requests[0], synapses.feedback if rules.moves_feedback else None
    shape = weight.shape
    if (rows := Rows.of(synapses) if len(shape) == 1 else None) is not None:
        neurons, width, fits = rows.neurons, rows.inputs, shape == rows.columns.shape
    else:
        neurons, width, fits = shape[0], weight.size // max(shape[0], 1), len(shape) > 1
    if not (fits and weight.dtype.char == "f" and (job := _job(synapses, asked, neurons, width))):
        return None  # the plain path decides, and names any fault
    inputs, kept = len(job.sums) - neurons - INPUTS, states.get(key)
    if kept is None:
        kept = {"scalars": _zeros(3), "mean_input": _zeros(inputs), "variance": _zeros(neurons)}
    if (threshold := synapses.threshold) is None:
        threshold, job.sums[:neurons] = _zeros(neurons), 0

    # The kernels check no bounds, so every array must have its shape and type.
    written, feedback = [synapses.weight, threshold], None
    arrays = (
        plastic := _host.array(synapses.plastic, shape, "?"),
        mask := plastic if rows else _host.array(synapses.mask, shape, "?"),
        thresholds := _host.array(threshold, (neurons,)),
        scalars := _host.array(kept["scalars"], (3,)),
        mean_input := _host.array(kept["mean_input"], (inputs,)),
        variance := _host.array(kept["variance"], (neurons,)),
        weight if pathway is None else (feedback := _host.array(pathway, shape)),
    )
    channels = (width,) if rows else (synapses.groups * shape[1], synapses.groups * width)
    if _UNFIT in map(id, arrays) or inputs not in channels:
        return None
    if feedback is not None:
        written.append(pathway)
    state = constants, scalars, mean_input, variance
    if rows:
        learn = _sparse_loop(synapses, rows, job, (weight, feedback, plastic, thresholds), state)
    else:
        learn = _dense_loop(synapses, job, [weight, feedback, mask, plastic], thresholds, state)

    def commit() -> None:
        if job.sums[neurons + POWER] > 0:
            learn()
            increment_version(written)
            states[key] = kept

    return commit


def _job(synapses: Synapses, asked: Request | Credit, neurons: int, width: int) -> _Job | None:
    """Return what is asked in the form that the loops take, if it is sound."""
    if isinstance(asked, Credit) and asked.power is not None and synapses.weight.ndim <= 2:
        post, pre, rate, scale, _, running = asked
        if running is not None:
            real = running[:, 0].bool()
            post, pre = post[real], pre[real]
        factors = post.contiguous().numpy(), pre.contiguous().numpy()
        if (factors[0].shape, factors[1].shape) != ((len(pre), neurons), (len(pre), width)):
            return None
        sums, scale = np.zeros(neurons + INPUTS + width, np.float32), float(scale)
        size = _loops().summarize(*factors, float(rate), scale, float(asked.power), sums)
        return _Job(*factors, scale * rate, sums) if size < LARGEST_CHANGE else None

    change = asked.summed(synapses)
    values, bias = change.values, _zeros(neurons) if change.bias is None else change.bias
    assert values is not None
    if change.moments is None or (values.shape, bias.shape) != (synapses.weight.shape, (neurons,)):
        return None
    if change.decay is not None or not change.bound(synapses.weight) < LARGEST_CHANGE:
        return None
    rows = values.float().contiguous().numpy().reshape(neurons if values.ndim > 1 else 1, -1)
    return _Job(_NO_ROWS, rows, 1.0, torch.cat([bias, change.moments]).float().numpy())


def _dense_loop(
    synapses: Any, job: _Job, arrays: list[Any], thresholds: Any, state: Any
) -> Callable[[], None]:
    (post, values, gain, sums), weight = job, arrays[0]
    if len(post) > FEW_ROWS and len(post) * weight.size > FEW_PRODUCTS:
        with full_precision(synapses.weight.device):
            post, values = _NO_ROWS, torch.from_numpy(post.T).mm(torch.from_numpy(values)).numpy()
    if weight.ndim > 2:
        arrays = [None if each is None else each.reshape(len(weight), -1) for each in arrays]
    limits = None
    if synapses.is_limited:  # in one row, if all neurons share them
        sides = [torch.as_tensor(side, dtype=torch.float32) for side in synapses.limits()]
        shape = torch.broadcast_shapes((1, *weight.shape[1:]), *(side.shape for side in sides))
        limits = torch.stack([side.expand(shape).flatten(1) for side in sides]).numpy()
    arguments = *arrays, limits, thresholds, post, values, gain, sums, *state, synapses.groups
    return functools.partial(_loops().learn_dense, *arguments)


def _sparse_loop(
    synapses: Any, rows: Rows, job: _Job, arrays: tuple[Any, ...], state: Any
) -> Callable[[], None]:
    (post, values, gain, sums), (weight, feedback, plastic, thresholds) = job, arrays
    mean_input, variance = state[2:]
    limits, by_input = None, synapses.lower_bound is synapses.upper_bound is None
    if synapses.is_limited:
        sides = synapses.limits_of_inputs() if by_input else synapses.limits()
        both = torch.stack(
            [side.expand(rows.inputs if by_input else len(weight)) for side in sides]
        )
        limits = both.float().numpy()
    own = weight, feedback, rows.pointers, rows.columns, plastic, limits, by_input, thresholds
    rest, longest = (gain, sums, mean_input, variance), int(np.diff(rows.pointers).max())
    parts = [(np.empty((4, longest), np.float32), *run) for run in rows.runs()]
    loop = _loops().learn_sparse
    advance = functools.partial(_loops().advance, sums[rows.neurons :], *state[:3])

    def learn() -> None:
        sides = rows.by_neuron(post, values) if len(post) else (post, values)
        call = functools.partial(loop, *own, *sides, *rest, advance())
        run_together([functools.partial(call, *part) for part in parts])

    return learn


def _zeros(size: int) -> Tensor:
    return torch.zeros(size, dtype=torch.float32, device="cpu")
