"""A change of which synapses exist, and how everyone who keeps a value for each of them follows it.

A synapse is named by its *key*, its flat index in the dense form of the weights.
"""

from dataclasses import dataclass
from typing import Any, Protocol
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor


@dataclass(eq=False, frozen=True)
class Rewiring:
    """The synapses that a layer has lost and gained, and where the others have moved in storage.

    Attributes:
        pruned: The keys of the synapses that are gone, in rising order.
        grown: The keys of the new synapses, in rising order.
        ndim: The number of dimensions of the layer's ``weight``.
        sources: In sparse storage, the former place of each synapse, or −1 for a new one.
    """

    pruned: Tensor
    grown: Tensor
    ndim: int
    sources: Tensor | None = None

    def carry(self, values: Tensor, fill: float | Tensor = 0) -> Tensor:
        """Return a copy of per-synapse values that fits the new wiring.

        Args:
            values: Shaped like the former ``weight``, after any leading dimensions.
            fill: The value for new synapses: a number, or one for each in the order of ``grown``.
        """
        device = values.device
        fill = torch.as_tensor(fill, dtype=values.dtype, device=device)
        if self.sources is None:
            flat = values.flatten(-self.ndim).clone()
            flat[..., self.pruned.to(device)] = 0
            flat[..., self.grown.to(device)] = fill
            return flat.view(values.shape)
        sources = self.sources.to(device)
        carried = values.index_select(-1, sources.clamp(min=0))
        carried[..., sources < 0] = fill
        return carried


class Follower(Protocol):
    """Something outside a layer that keeps a value for each of its synapses."""

    def rewired(self, layer: Any, rewiring: Rewiring) -> None:
        """Replace each per-synapse tensor kept for ``layer`` by ``rewiring.carry`` of it."""


_FOLLOWERS: WeakKeyDictionary[Any, WeakSet[Follower]] = WeakKeyDictionary()


def follow(layer: Any, follower: Follower) -> None:
    """Have ``follower.rewired`` called after each change of the layer's wiring.

    The link keeps neither of them alive, and is not copied or pickled. So a follower makes it
    whenever it stores per-synapse values, or in both ``__init__`` and ``__setstate__``.
    """
    _FOLLOWERS.setdefault(layer, WeakSet()).add(follower)


def announce(layer: Any, rewiring: Rewiring) -> None:
    """Tell the layer's followers of a change that has been made."""
    for follower in list(_FOLLOWERS.get(layer, ())):
        follower.rewired(layer, rewiring)
