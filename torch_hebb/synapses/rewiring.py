"""A change of which synapses exist or of how they are stored, and how values follow it."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn


class Rewiring(NamedTuple):
    """Where each synapse was in storage, and where it is now. Those that stay keep their order.

    Attributes:
        stays: Which entries of the former ``weight`` live on.
        places: Which entries of the new ``weight`` those are. In dense storage it is ``stays``.
        grown: Which entries of the new ``weight`` are new synapses.
    """

    stays: Tensor
    places: Tensor
    grown: Tensor

    def carry(self, values: Tensor, fill: float | Tensor = 0) -> Tensor:
        """Return a copy of per-synapse values that fits the new storage.

        Args:
            values: Shaped like the former ``weight``, after any leading dimensions.
            fill: What all other entries get: a number, or a tensor like the new ``weight``.
        """
        fill = torch.as_tensor(fill, dtype=values.dtype, device=values.device)
        if self.stays is self.places:
            return values.where(self.places.to(values.device), fill)
        leading = values.shape[: values.ndim - self.stays.ndim]
        carried = fill.expand(*leading, *self.places.shape).clone()
        carried[..., self.places.to(values.device)] = values[..., self.stays.to(values.device)]
        return carried


class Follower(Protocol):
    """Something outside a layer that keeps a value for each of its synapses."""

    def rewired(self, layer: nn.Module, rewiring: Rewiring, /) -> None:
        """Replace each per-synapse tensor kept for ``layer`` by ``rewiring.carry`` of it."""
