"""Sequential storage: the plain path, which is the reference, and the choice of a faster one."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_hebb.loop import compiles
from torch_hebb.loop.tracing import Uncompilable
from torch_hebb.memory import compiled_storage
from torch_hebb.memory.supported import ANY_RULE, BATCHED_STORAGE
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.undo import all_or_nothing
from torch_hebb.plasticity.signals import Signal
from torch_hebb.plasticity.update import apply_updates
from torch_hebb.rules.abcd import ABCD
from torch_hebb.rules.sign_tables import SignTable
from torch_hebb.synapses.base import full_precision
from torch_hebb.synapses.request import Request
from torch_hebb.synapses.write import DivergenceError, write
from torch_hebb.theory.least_change import least_change, rows_of


def store(
    memory: PlasticLayer, patterns: Tensor, targets: Tensor, cycles: int, scale: float = 1.0
) -> None:
    """Learn ``(count, neurons)`` checked patterns in turn, at ``scale`` times the learning rate.

    It takes the fastest path that gives the result of :func:`store_in_turn`.
    """
    rule = memory.hebbian
    if rule is None:
        raise ValueError(f"{memory.label} has no rule to store with; give it one as hebbian=")
    if cycles == 0 or len(patterns) == 0:
        return
    try:
        if type(rule) in (ABCD, SignTable) and memory.options() <= BATCHED_STORAGE:
            store_in_one_batch(memory, patterns, targets, cycles * scale)
        elif isinstance(rule, compiled_storage.CompiledRule) and compiled_storage.can_store(
            memory, patterns, cycles
        ):
            compiled_storage.store(memory, rule, patterns, targets, cycles, scale)
        elif not _stored_by_the_loop(memory, patterns, targets, cycles, scale):
            store_in_turn(memory, patterns, targets, cycles, scale)
    finally:
        memory.forget()


def _stored_by_the_loop(
    memory: PlasticLayer, patterns: Tensor, targets: Tensor, cycles: int, scale: float
) -> bool:
    if not (
        memory.options() <= ANY_RULE
        and compiled_storage.is_worth_loading(memory, patterns, cycles)
        and compiles(memory.weight, patterns)
    ):
        return False
    from torch_hebb.memory.any_rule import Storage

    try:
        Storage(memory, patterns, targets, scale).store(cycles)
    except (Uncompilable, DivergenceError):  # the plain path names the cause
        return False
    return True


def store_in_turn(
    memory: PlasticLayer, patterns: Tensor, targets: Tensor, cycles: int, scale: float = 1.0
) -> None:
    """Make one Hebbian update for each pattern, until a whole cycle changes nothing."""
    with all_or_nothing(memory):
        for remaining in reversed(range(cycles)):
            before = memory.weight.clone() if remaining and not memory.states else None
            for pattern, target in zip(patterns.split(1), targets.split(1), strict=True):
                _update(memory, pattern, target, scale)
            if before is not None and not memory.states and torch.equal(before, memory.weight):
                return


def store_in_one_batch(
    memory: PlasticLayer, patterns: Tensor, targets: Tensor, scale: float
) -> None:
    """Sum the updates, which is the same as taking them in turn if the rule reads no weight."""
    _update(memory, patterns, targets, scale * (len(patterns) if memory.reduction == "mean" else 1))


def _update(memory: PlasticLayer, patterns: Tensor, targets: Tensor, scale: float) -> None:
    if memory.time_dim:  # the rows are the steps of one sequence
        patterns, targets = patterns.unsqueeze(0), targets.unsqueeze(0)
    with full_precision(patterns.device):
        PlasticLayer.impose(memory, patterns, targets)  # they count as stored only at the end
    apply_updates([memory.update_for(Signal(1.0, signed=True), scale)])


def solve(memory: PlasticLayer, inputs: Tensor, residual: Tensor, *, strict: bool) -> None:
    """Add the cheapest change that moves the potentials for ``inputs`` by ``residual``."""
    synapses = memory.synapses
    rows = (memory.row_pointers, memory.columns) if memory.sparse else rows_of(memory.mask)
    share = synapses.movable() if memory.cost is None else synapses.movable() / memory.cost
    change = least_change(inputs, residual, *rows, synapses.existing(share), strict=strict)
    change = change.to(memory.weight.dtype).to(memory.weight.device)
    if not memory.sparse:
        change = torch.zeros_like(memory.weight).masked_scatter_(memory.mask, change)
    # The solution is exact and has already weighed the costs.
    write(replace(synapses, cost=None, noise=0.0), Request(values=change))
    memory.forget()
