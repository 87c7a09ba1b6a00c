"""Sequential storage on the plain path, which is the reference for the compiled one."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torch_hebb.nn.layer import PlasticLayer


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


def store_in_turn(layer: PlasticLayer, patterns: Tensor, targets: Tensor, cycles: int) -> None:
    """One Hebbian update a pattern, until a whole cycle changes nothing."""
    can_rest = layer.hebbian is not None and not layer.hebbian.keeps_traces
    with all_or_nothing(layer):
        for remaining in reversed(range(cycles)):
            before = layer.weight.clone() if can_rest and remaining else None
            for pattern, target in zip(patterns, targets, strict=True):
                layer.impose(pattern, target)
                layer.hebbian_update()
            if before is not None and torch.equal(before, layer.weight):
                return


def store(layer: PlasticLayer, patterns: Tensor, targets: Tensor, cycles: int) -> None:
    """Learn ``(count, neurons)`` patterns in turn."""
    if layer.hebbian is None:
        raise ValueError(f"{layer.label} has no rule to store with; give it one as hebbian=")
    store_in_turn(layer, patterns, targets, cycles)
