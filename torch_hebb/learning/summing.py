"""The updates of several batches and processes, added up as if they came from one batch."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, distributed

from torch_hebb.nn.activations import Choice
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.outcomes import Outcome, together
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.moments import rescaled
from torch_hebb.plasticity.rules import Rules
from torch_hebb.plasticity.update import Plastic, Update, apply_updates
from torch_hebb.synapses.request import Request

RulesOf = Callable[[Plastic], Rules]


def processes() -> int:
    """Return the number of processes that learn together."""
    ready = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if ready else 1


def rank() -> int:
    """Return the number of this process among those."""
    return distributed.get_rank() if processes() > 1 else 0


def gathered(own: Any) -> list[Any]:
    """Return the value that each process has, in the order of their ranks."""
    values = [own] * processes()
    if len(values) > 1:
        distributed.all_gather_object(values, own)
    return values


def share_random_state(layer: PlasticLayer) -> None:
    """Bring a layer's random state to that of the process that has drawn the most."""
    if processes() > 1:
        distributed.all_reduce(layer.random_state, distributed.ReduceOp.MAX)


def share_wiring(layers: Sequence[PlasticLayer]) -> None:
    """Give sparse layers the indices of the first process, as DDP does for a dense layer's mask."""
    for layer in (layer for layer in layers if layer.sparse and processes() > 1):
        if len(counts := set(gathered(len(layer.columns)))) > 1:
            raise ValueError(
                f"{layer.label} has {min(counts)} synapses in one process and {max(counts)} in "
                "another; build the model from the same seed in all of them"
            )
        layer.row_pointers, layer.columns = layer.row_pointers.clone(), layer.columns.clone()
        for indices in layer.row_pointers, layer.columns:
            distributed.broadcast(indices, 0)


def learn_together(
    pending: Mapping[Plastic, Sequence[Update]],
    earned: Mapping[Choice, Sequence[Outcome]],
    rules_of: RulesOf,
) -> None:
    """Apply what each layer and each choice has collected, here and in all other processes."""
    own = [
        (sum(each.samples for each in updates), {k for each in updates for k in each.requests})
        for updates in pending.values()
    ]
    counts, outcomes = zip(*gathered((own, list(earned.values()))), strict=True)
    summed: list[Update] = []
    for (layer, updates), *parts in zip(pending.items(), *counts, strict=True):
        if len(parts) == len(updates) == 1:
            summed += updates
        elif samples := sum(count for count, _ in parts):
            total = Update(layer, updates[-1].rules if updates else rules_of(layer))
            branches = sorted({branch for _, some in parts for branch in some})
            summed.append(_summed(total, updates, samples, branches))
    apply_updates(summed)
    for choice, *parts in zip(earned, *outcomes, strict=True):
        if every := [outcome for part in parts for outcome in part]:
            choice.learn(together(every))


def as_stored(update: Update, layers: Sequence[Plastic]) -> dict[str, Any]:
    """Return the update of one of some layers as tensors and plain values."""
    sums = {
        branch: {
            name: each.clone() for name, each in vars(request).items() if torch.is_tensor(each)
        }
        for branch, request in update.summed().items()
    }
    stored = {"layer": layers.index(update.layer), "samples": update.samples}
    states = {key: dict(state) for key, state in update.states.items()}
    return (
        stored
        | {"sums": sums.pop(0, None), "states": states}
        | {f"sums {k}": sums[k] for k in sums}
    )


def from_stored(stored: Mapping[str, Any], layers: Sequence[Plastic], rules_of: RulesOf) -> Update:
    """Return an update that :func:`as_stored` wrote for the same layers."""
    place = stored["layer"]
    sums = {
        int(name[4:] or 0): each for name, each in stored.items() if name[:4] == "sums" and each
    }
    weight = layers[place].synapses.weight if place < len(layers) else None
    if weight is None or any(each["values"].shape != weight.shape for each in sums.values()):
        raise ValueError("the optimizer's state holds a change for a layer that this model lacks")

    def copied(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
        return {name: value.to(weight.device, copy=True) for name, value in tensors.items()}

    return Update(
        layers[place],
        rules_of(layers[place]),
        {branch: Request(**copied(each)) for branch, each in sums.items()},
        Layout(torch.Size([stored["samples"]])),
        {key: copied(state) for key, state in stored["states"].items()},
    )


def _summed(total: Update, updates: Sequence[Update], samples: int, branches: list[int]) -> Update:
    layer, weight = total.layer, total.layer.synapses.weight
    dtype = torch.promote_types(weight.dtype, torch.float32)
    values = {branch: torch.zeros_like(weight, dtype=dtype) for branch in branches}
    small: list[tuple[int | str, str, Tensor]] = []  # by a branch or the key of a state, and a name
    for update in updates:
        share = update.samples / samples
        scale = share if layer.reduction == "mean" else 1.0
        for branch, request in update.summed().items():
            assert request.values is not None
            values[branch].add_(request.values, alpha=scale)
            for name, each in ("decay", request.decay), ("bias", request.bias):
                small += [] if each is None else [(branch, name, each * scale)]
            if request.moments is not None:
                small.append((branch, "moments", rescaled(request.moments, scale=scale)))
        # A rule's state is the mean of what the batches left, weighted by their sizes.
        for key, state in update.states.items():
            small += [(key, name, share * each) for name, each in state.items()]
    if processes() > 1:
        for each in values.values():
            distributed.all_reduce(each)
        if isinstance(layer, PlasticLayer) and layer.noise:  # all are to add the same noise
            share_random_state(layer)
        # Gathered and not reduced, since a process with no samples knows no shapes. They travel on
        # the CPU, as a pickled tensor would come back on its sender's device.
        parts = gathered([(owner, name, each.cpu()) for owner, name, each in small])
        small = [item for part in parts for item in part]

    sums: dict[Any, dict[str, Any]] = defaultdict(dict)
    for owner, name, each in small:
        sums[owner][name] = sums[owner].get(name, 0) + each.to(weight.device)
    total.requests = {k: Request(values=each, **sums.pop(k, {})) for k, each in values.items()}
    total.states = dict(sums)
    return total
