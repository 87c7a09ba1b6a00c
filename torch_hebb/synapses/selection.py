"""Which synapses to prune, and where to grow new ones. All keys here are on the CPU."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_hebb.functional.compressed import compress
from torch_hebb.functional.connectivity import random_keys
from torch_hebb.synapses.base import Synapses, full_precision
from torch_hebb.synapses.dense import DenseSynapses
from torch_hebb.synapses.sparse import SparseSynapses
from torch_hebb.synapses.vacancies import Vacancies

CANDIDATES = 32
"""How many random empty slots compete for each new synapse that is placed by demand.

This keeps the work linear in the number of synapses, and spreads what one batch asks for.
"""

Sides = tuple[Tensor, Tensor]
"""The postsynaptic and the presynaptic factor of a change, with a row for each sample."""


def weakest(synapses: Synapses, count: int, generator: torch.Generator) -> Tensor:
    """Return the sorted keys of the weakest plastic synapses. Chance breaks ties."""
    places = synapses.movable().flatten().nonzero()[:, 0]
    sizes = synapses.weight.detach().flatten()[places].abs().cpu()
    limit = sizes.kthvalue(count).values
    chosen, tied = sizes < limit, (sizes == limit).nonzero()[:, 0]
    lots = torch.randperm(len(tied), generator=generator, device="cpu")
    chosen[tied[lots[: count - int(chosen.sum())]]] = True
    places = places[chosen.to(places.device)]
    return (synapses.keys()[places] if isinstance(synapses, SparseSynapses) else places).cpu()


def most_wanted(
    synapses: Synapses,
    vacancies: Vacancies,
    count: int,
    requests: Sequence[Sides],
    generator: torch.Generator,
) -> Tensor:
    """Return the sorted keys of ``count`` empty slots, or of all that can take a synapse if fewer.

    They are the candidates whose weight the requested change would move furthest from zero, within
    its sign and bounds. Chance decides among those that it would not move.

    Args:
        synapses: The present synapses. If they are sparse, their ``bounds`` are those of new ones.
        vacancies: Which slots are ruled out.
        count: The number of new synapses.
        requests: The terms of the change. With none, the choice is random.
        generator: The source of chance.
    """
    if isinstance(synapses, SparseSynapses):
        shape, look = synapses.shape, _sparse_slots(synapses, requests)
    else:
        assert isinstance(synapses, DenseSynapses)
        shape, look = tuple(synapses.weight.shape), _dense_slots(synapses, requests)  # type: ignore[assignment]
    present = synapses.in_degrees()
    frozen = ((present > 0) & (synapses.count(synapses.movable()) == 0)).cpu()
    width, empty = math.prod(shape[1:]), math.prod(shape) - int(present.sum())

    share = ((CANDIDATES if requests else 2) * count + 16) / max(empty, 1)
    while True:
        best, scores = torch.empty(0, dtype=torch.int64, device="cpu"), torch.empty(0, device="cpu")
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        for block in random_keys(shape, max(1 - share, 0), diagonal=True, seed=seed):
            keys = torch.from_numpy(block)
            keys = keys[vacancies.allow(keys, shape) & ~frozen[keys // width]]
            free, demand = (each.cpu() for each in look(keys))
            keys, demand = keys[free], demand[free].float()
            lots = torch.rand(len(keys), generator=generator, device="cpu")
            best = torch.cat([best, keys])
            scores = torch.cat([scores, demand.where(demand > 0, -lots)])
            if len(best) > 2 * count:
                scores, top = scores.topk(count, sorted=False)
                best = best[top]
        if len(best) >= count or share >= 1:
            return best[scores.topk(min(count, len(best)), sorted=False).indices].sort().values
        share *= 4


_Look = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Given keys, returns which of those slots can take a synapse, and the demand for one there."""


def _dense_slots(synapses: DenseSynapses, requests: Sequence[Sides]) -> _Look:
    room, demand = _prospects(synapses, requests)
    free, demand = (room & ~synapses.mask).flatten(), demand.flatten()  # MPS lacks ``take``
    return lambda keys: (free[keys.to(free.device)], demand[keys.to(free.device)])


def _sparse_slots(synapses: SparseSynapses, requests: Sequence[Sides]) -> _Look:
    present, device = synapses.keys().cpu(), synapses.weight.device

    def look(keys: Tensor) -> tuple[Tensor, Tensor]:
        rows = compress([keys.numpy()], synapses.shape).to(device)
        candidates = replace(
            synapses,
            weight=synapses.weight.new_zeros(len(keys)),
            row_pointers=rows.crow_indices(),
            columns=rows.col_indices(),
            cost=None,
            lower_bound=None,
            upper_bound=None,
        )
        room, demand = _prospects(candidates, requests)
        nearest = torch.searchsorted(present, keys).clamp_(max=len(present) - 1)
        return room.cpu() & (present[nearest] != keys), demand

    return look


def _prospects(synapses: Synapses, requests: Sequence[Sides]) -> tuple[Tensor, Tensor]:
    """Return where the limits let a weight move, and how far the change would move it from zero."""
    weight = synapses.weight
    change = torch.zeros_like(weight, dtype=torch.promote_types(weight.dtype, torch.float32))
    with full_precision(weight.device):
        for post, pre in requests:
            change += synapses.outer(post.to(change), pre.to(change))
    if synapses.cost is not None:
        change /= synapses.cost
    lowest, highest = (torch.as_tensor(each, device=weight.device) for each in synapses.limits())
    allowed = torch.where(change > 0, highest > 0, lowest < 0)
    return (lowest < highest).expand(weight.shape), change.abs_().mul_(allowed)
