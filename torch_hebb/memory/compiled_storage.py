"""Sequential storage by the compiled loops: when they apply, and how their work is shared out.

Work is cut by neurons, which learn independently, so the number of threads never changes a result.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hebb import kernels
from torch_hebb._checks import check_finite
from torch_hebb.kernels.threads import map_in_threads
from torch_hebb.memory.backup import Backup
from torch_hebb.memory.kernels.constants import DIVERGED, LEARNING, RuleConstants
from torch_hebb.memory.patterns import TWO_STATE, is_two_valued
from torch_hebb.memory.supported import COMPILED_STORAGE
from torch_hebb.nn.activations import firing_level_of
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.rules.energy_saving import EnergySaving, NonLocalEnergySaving
from torch_hebb.synapses.request import LARGEST_CHANGE
from torch_hebb.synapses.write import DivergenceError

# Work is counted in synapses times presentations.
STEP_OVERHEAD = 50_000
"""The fixed cost of a step of the plain path."""
WORTH_LOADING = 10**7
"""The plain path finishes less work than this long before Numba would have loaded."""
WORTH_A_THREAD = 2 * 10**7
WORK_PER_CALL = 10**9
"""One call of a kernel takes a fraction of a second, because Ctrl-C is seen only between calls."""

ROUNDING = 16
"""Errors within this many machine epsilons of κ + |θ| count as none."""

CompiledRule = EnergySaving | NonLocalEnergySaving


class _Job(NamedTuple):
    """``learn(first, last, cycles)`` works on units, each one neuron or a block of them.

    Unit u owns the entries ``bounds[u]:bounds[u + 1]`` of the flat weights.
    """

    learn: Callable[[int, int, int], None]
    bounds: np.ndarray
    status: np.ndarray


def is_worth_loading(memory: PlasticLayer, patterns: Tensor, cycles: int) -> bool:
    """Return whether a job is long enough to pay for loading Numba."""
    return cycles * len(patterns) * (memory.weight.numel() + STEP_OVERHEAD) >= WORTH_LOADING


def can_store(memory: PlasticLayer, patterns: Tensor, cycles: int) -> bool:
    """Return whether a compiled loop does what the plain path would, and is worth loading."""
    weight = memory.weight
    return (
        type(memory.hebbian) in (EnergySaving, NonLocalEnergySaving)  # a subclass may differ
        and memory.options() <= COMPILED_STORAGE
        and weight.is_cpu
        and weight.dtype in (torch.float32, torch.float64)
        and weight.is_contiguous()
        and is_worth_loading(memory, patterns, cycles)
        and (isinstance(memory.activation, TWO_STATE) or is_two_valued(patterns, memory.coding))
        and kernels.enabled()
    )


def store(
    memory: PlasticLayer,
    rule: CompiledRule,
    patterns: Tensor,
    targets: Tensor,
    cycles: int,
    scale: float,
) -> None:
    """Learn in place, and put the weights back on divergence or interruption."""
    prepare = _sparse_job if memory.sparse else _dense_job
    firing = _array(patterns) > 0
    wanted = firing if targets is patterns else _array(targets) > firing_level_of(memory.activation)
    job = prepare(memory, _constants(memory, rule, len(patterns), scale), firing, wanted)
    weight = _array(memory.weight).reshape(-1)

    # Cycles are cut by the size of the job alone, because a cut rounds the weights.
    widest = max(int(np.diff(job.bounds).max()), 1)
    cycles_per_call = min(max(WORK_PER_CALL // (widest * len(patterns)), 1), cycles)
    work = len(weight) * len(patterns) * cycles_per_call
    threads = min(torch.get_num_threads(), max(work // WORTH_A_THREAD, 1))
    pieces = min(max(-(-work // WORK_PER_CALL), 8 * threads if threads > 1 else 1), len(job.status))
    cuts = [len(job.status) * k // pieces for k in range(pieces + 1)]
    backup = Backup(weight)

    def advance(piece: tuple[int, int, int]) -> None:
        first, last, more = piece
        backup.keep(job.bounds[first], job.bounds[last])
        job.learn(first, last, more)
        if (job.status[first:last] == DIVERGED).any():
            raise DivergenceError.of(rule, memory)

    try:
        for done in range(0, cycles, cycles_per_call):
            more = min(cycles_per_call, cycles - done)
            map_in_threads(advance, [(*ends, more) for ends in pairwise(cuts)], threads)
            if not (job.status == LEARNING).any():
                break
    except BaseException as error:
        backup.restore()
        if isinstance(error, DivergenceError):
            check_finite(f"the weights of {memory.label}", memory.synapses.conducting())
        raise
    finally:
        backup.close()
    torch.autograd.graph.increment_version(memory.weight)


def _constants(memory: PlasticLayer, rule: CompiledRule, count: int, scale: float) -> RuleConstants:
    from torch_hebb.kernels.lanes import LANES

    threshold = _array(memory.threshold)
    vectors = np.zeros((3, -(-len(threshold) // LANES) * LANES), _array(memory.weight).dtype)
    rounding = ROUNDING * np.finfo(vectors.dtype).eps * (rule.margin + np.abs(threshold))
    gain = rule.rate / (_array(memory.active_inputs) if rule.scaled else np.ones_like(threshold))
    vectors[:, : len(threshold)] = scale * gain, threshold, count * rounding**2
    return RuleConstants(
        gain=vectors[0],
        threshold=vectors[1],
        settled=vectors[2],
        diverged=LARGEST_CHANGE**2,
        margin=float(rule.margin),
        silent=float(memory.coding.value),
        rectify=isinstance(rule, EnergySaving) and bool(rule.rectify),
        non_local=isinstance(rule, NonLocalEnergySaving),
    )


def _dense_job(
    memory: PlasticLayer, constants: RuleConstants, firing: np.ndarray, wanted: np.ndarray
) -> _Job:
    from torch_hebb.memory.kernels import store_dense as dense

    neurons, weight = memory.in_features, _array(memory.weight)
    synapses = weight, _flags(memory.mask), _flags(memory.plastic)
    length = dense.run_length(neurons)
    passes = dense.plan_passes(firing.view(np.uint8), length, bool(constants.silent))
    arguments = *synapses, *passes, length, dense.pack(wanted), constants
    tops = np.append(np.arange(0, neurons, dense.LANES), neurons)
    status = np.full(len(tops) - 1, LEARNING, np.uint8)

    def learn(first: int, last: int, cycles: int) -> None:
        space = dense.scratch(neurons, weight.dtype)
        dense.learn(*arguments, space, status, first, last, cycles)

    return _Job(learn, tops * neurons, status)


def _sparse_job(
    memory: PlasticLayer, constants: RuleConstants, firing: np.ndarray, wanted: np.ndarray
) -> _Job:
    from torch_hebb.memory.kernels import store_sparse as sparse

    pointers, columns = _array(memory.row_pointers), _array(memory.columns)
    synapses = _array(memory.weight), pointers, columns, _flags(memory.plastic)
    task = sparse.pack_by_input(firing), np.ascontiguousarray(wanted.T), constants
    status = np.full(memory.in_features, LEARNING, np.uint8)
    return _Job(partial(sparse.learn, *synapses, *task, status), pointers, status)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _flags(tensor: Tensor) -> np.ndarray:
    return _array(tensor).view(np.uint8)  # LLVM vectorises bytes better than bools
