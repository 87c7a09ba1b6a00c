"""Sequential storage: the plain path, which is the reference, and the choice of a faster one."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_hebb._checks import check_number
from torch_hebb.memory import compiled_storage
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.rules.abcd import ABCD
from torch_hebb.rules.sign_tables import SignTable
from torch_hebb.synapses.change import Change
from torch_hebb.synapses.write import write
from torch_hebb.theory.least_change import least_change, rows_of

if TYPE_CHECKING:
    from torch_hebb.memory.recurrent import DilutedRecurrent


def store(
    memory: "DilutedRecurrent", patterns: Tensor, targets: Tensor, cycles: int, scale: float = 1.0
) -> None:
    """Learn ``(count, neurons)`` checked patterns in turn, at ``scale`` times the rule's rate.

    It takes the fastest path that gives that result.
    """
    rule = memory.hebbian
    if rule is None:
        raise ValueError(f"{memory.label} has no rule to store with; give it one as hebbian=")
    if cycles == 0 or len(patterns) == 0:
        return
    try:
        if type(rule) in (ABCD, SignTable) and not (memory.noise or memory.bounds):
            _store_at_once(memory, patterns, targets, cycles * scale)
        elif isinstance(rule, compiled_storage.Compiled) and compiled_storage.applies(
            memory, patterns, cycles
        ):
            compiled_storage.store(memory, rule, patterns, targets, cycles, scale)
        else:
            _store_in_turn(memory, patterns, targets, cycles, scale)
    finally:
        memory.last_batch = None


def solve(memory: "DilutedRecurrent", patterns: Tensor, margin: float) -> None:
    """Add the cheapest change that puts every stability on the margin."""
    margin = check_number("margin", margin, 0)
    residual = (margin - memory.stability(patterns)) * torch.where(patterns > 0, 1, -1)
    synapses = memory.synapses
    rows = (memory.row_pointers, memory.columns) if memory.sparse else rows_of(memory.mask)
    share = synapses.movable() if memory.cost is None else synapses.movable() / memory.cost
    change = least_change(memory.shifted(patterns), residual, *rows, synapses.existing(share))
    change = change.to(memory.weight.dtype).to(memory.weight.device)
    if not memory.sparse:
        change = torch.zeros_like(memory.weight).masked_scatter_(memory.mask, change)
    # The solution is exact and has already weighed the costs.
    write(replace(synapses, cost=None, noise=0.0), Change(values=change))
    memory.last_batch = None


@contextmanager
def all_or_nothing(layer: PlasticLayer) -> Iterator[None]:
    """Put back all that learning changes if the block fails or is interrupted."""
    weight, random_state = layer.weight.clone(), layer.random_state.clone()
    traces = layer.hebbian_traces.read()
    try:
        yield
    except BaseException:
        layer.weight.copy_(weight)
        layer.random_state.copy_(random_state)
        layer.hebbian_traces.write(traces)
        raise
    finally:
        layer.last_batch = None


def _store_in_turn(
    layer: PlasticLayer, patterns: Tensor, targets: Tensor, cycles: int, scale: float
) -> None:
    """One Hebbian update a pattern, until a whole cycle changes nothing."""
    can_rest = layer.hebbian is not None and not layer.hebbian.keeps_traces
    with all_or_nothing(layer):
        for remaining in reversed(range(cycles)):
            before = layer.weight.clone() if can_rest and remaining else None
            for pattern, target in zip(patterns, targets, strict=True):
                layer.impose(pattern, target)
                layer.plan({"hebbian": 1.0}, scale=scale).apply()
            if before is not None and torch.equal(before, layer.weight):
                return


def _store_at_once(layer: PlasticLayer, patterns: Tensor, targets: Tensor, scale: float) -> None:
    """For rules that never read a weight, the order is immaterial and the sum is one batch."""
    layer.impose(patterns, targets)
    scale *= len(patterns) if layer.reduction == "mean" else 1
    layer.plan({"hebbian": 1.0}, scale=scale).apply()
