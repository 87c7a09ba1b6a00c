"""The updates of several batches and processes, added up as if they came from one batch."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, distributed

from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.normalization import rescaled
from torch_hebb.plasticity.plan import RuleTraces
from torch_hebb.plasticity.update import Update
from torch_hebb.synapses.change import Change


def processes() -> int:
    """Return the number of processes that learn together."""
    ready = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if ready else 1


def summed_updates(pending: Mapping[PlasticLayer, Sequence[Update]]) -> list[Update]:
    """Return one update for each layer that has any, in this process or in another."""
    layers = list(pending)
    if processes() == 1 and all(len(updates) <= 1 for updates in pending.values()):
        return [update for layer in layers for update in pending[layer]]
    counts = _gathered([sum(update.samples for update in pending[layer]) for layer in layers])
    samples = [sum(column) for column in zip(*counts, strict=True)]
    taking_part = [(layer, total) for layer, total in zip(layers, samples, strict=True) if total]
    return [_summed(layer, pending[layer], total) for layer, total in taking_part]


def _summed(layer: PlasticLayer, updates: Sequence[Update], samples: int) -> Update:
    synapses, device = layer.synapses, layer.weight.device
    values = torch.zeros_like(
        layer.weight, dtype=torch.promote_types(layer.weight.dtype, torch.float32)
    )
    small = []
    for update in updates:
        share = update.samples / samples
        scale = share if layer.reduction == "mean" else 1.0
        change = update.planned.summed(synapses)
        assert change.values is not None
        values.add_(change.values, alpha=scale)
        decay, bias = (None if v is None else v.cpu() * scale for v in (change.decay, change.bias))
        moments = None if change.moments is None else rescaled(change.moments.cpu(), scale=scale)
        small.append((Change((), None, decay, bias, moments), share, update.traces))
    if processes() > 1:
        # The processes share the random state, so they add the same noise to the same sum.
        distributed.all_reduce(values)
        # Gathered and not reduced, since a process with no samples knows no shapes.
        small = [each for part in _gathered(small) for each in part]

    total = sum((change for change, _, _ in small), Change())
    parts = {name: getattr(total, name) for name in ("decay", "bias", "moments")}
    total = replace(
        total, values=values, **{k: v.to(device) for k, v in parts.items() if v is not None}
    )
    return Update(layer, total, traces=_mean_traces([each[1:] for each in small], device))


def _mean_traces(
    shares: Sequence[tuple[float, Mapping[str, RuleTraces]]], device: torch.device
) -> dict[str, dict[str, Tensor]]:
    """Give each rule the mean of the traces that the batches left, weighted by their sizes."""
    means: dict[str, dict[str, Tensor]] = {}
    for share, slots in shares:
        for slot, traces in slots.items():
            mean = means.setdefault(slot, {})
            for name, trace in traces.items():
                mean[name] = mean.get(name, 0) + share * trace.to(device)
    return means


def _gathered(own: Any) -> list[Any]:
    """Return the value that each process has, in the order of their ranks."""
    values = [own] * processes()
    if len(values) > 1:
        distributed.all_gather_object(values, own)
    return values
