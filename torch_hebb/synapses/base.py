"""The tensors of a set of synapses, and the operations that depend on how they are stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_hebb.synapses import bitwise

PART = 2**21
"""A large layer works on about this many synapses at a time, which bounds its scratch space."""

Bounds = tuple[float, float] | None

_NOTHING = nullcontext()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Switch autocast off, because a small change is lost in bfloat16."""
    kind = device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return _NOTHING


def without_gradients(synapses: "Synapses") -> AbstractContextManager[object]:
    """Switch autograd off if a user has unfrozen the weights. Otherwise it records nothing."""
    return torch.no_grad() if synapses.weight.requires_grad else _NOTHING


@dataclass(eq=False)
class Synapses(ABC):
    """A view of a layer's synapses and of the constraints on them. It owns no tensor.

    A subclass knows the layout of the per-synapse tensors, which all have the shape of ``weight``.
    Nothing here changes a weight: that is the job of :func:`~torch_hebb.synapses.write.write`.

    Attributes:
        weight: w_ij.
        plastic: Which synapses may change.
        cost: c_ij, which divides each change, or None for 1 everywhere.
        bounds: The lowest and the highest value of a plastic weight, or None.
        noise: The deviation of each change, as a fraction of its size.
        generator: Returns the generator for one round of noise.
        threshold: θ_i, which learns as the negative weight of an input that is always on.
        feedback: The weights of the feedback synapses, which get the same change, or None.
        label: How messages name the owner.
    """

    weight: Tensor
    plastic: Tensor
    cost: Tensor | None
    _: KW_ONLY
    bounds: Bounds = None
    noise: float = 0.0
    generator: Callable[[], torch.Generator] | None = None
    threshold: Tensor | None = None
    feedback: Tensor | None = None
    label: str = "these synapses"

    @abstractmethod
    def conducting(self) -> Tensor:
        """Return the weights, with zero for absent synapses whatever was written there."""

    @abstractmethod
    def weigh(self, values: Tensor, pre: Tensor) -> Tensor:
        """Return Σ_j values_ij pre_j: from ``(samples, in)`` to ``(samples, out)``."""

    @abstractmethod
    def weigh_back(self, values: Tensor, post: Tensor) -> Tensor:
        """Return Σ_i post_i values_ij: from ``(samples, out)`` to ``(samples, in)``."""

    @abstractmethod
    def outer(self, post: Tensor, pre: Tensor) -> Tensor:
        """Return Σ_samples post_i pre_j, for each synapse."""

    @abstractmethod
    def broadcast(self, per_neuron: Tensor) -> Tensor:
        """Give a value of each postsynaptic neuron a shape that broadcasts to its synapses."""

    @abstractmethod
    def broadcast_inputs(self, per_input: Tensor) -> Tensor:
        """Give a value of each presynaptic neuron or channel a shape that broadcasts likewise."""

    @abstractmethod
    def neuron_sums(self, values: Tensor) -> Tensor:
        """Return Σ_j values_ij, the sum of per-synapse values for each neuron."""

    @abstractmethod
    def lateral_term(self, post: Tensor, lateral: Tensor) -> Tensor:
        """Return Σ_samples post_i Σ_{k<i} lateral_k w_kj, for each synapse."""

    @abstractmethod
    def count(self, chosen: Tensor) -> Tensor:
        """Return the number of chosen synapses of each neuron."""

    @abstractmethod
    def existing(self, values: Tensor) -> Tensor:
        """Return the values at the synapses that exist, flat, neuron by neuron."""

    @abstractmethod
    def parts(self) -> Sequence[tuple[slice, "Synapses"]]:
        """Return runs of neurons with about ``PART`` synapses each, and views of those synapses."""

    def movable(self) -> Tensor:
        """Return which synapses both exist and are plastic."""
        return self.plastic

    def conduct(self, pre: Tensor) -> Tensor:
        """Return the potentials h_i = Σ_j w_ij x_j."""
        return self.weigh(self.conducting(), pre)

    def outer_each(self, post: Tensor, pre: Tensor) -> Tensor:
        """Return :meth:`outer` for each index of an added first dimension."""
        return torch.stack([self.outer(*pair) for pair in zip(post, pre, strict=True)])

    def plastic_sum(self, pre: Tensor) -> Tensor:
        """Return Σ_k pre_k / c_ik over each neuron's plastic synapses."""
        sums = []
        for _, part in self.parts():
            share = bitwise.as_numbers(part.movable()).to(pre.dtype)
            sums.append(part.weigh(share if part.cost is None else share.div_(part.cost), pre))
        return torch.cat(sums, 1)

    def energy(self, change: Tensor) -> Tensor:
        """Return Σ c_ij Δw_ij²: Heerema and van Leeuwen, *Derivation of Hebb's rule*, eq. 2.32."""
        return (change.square() if self.cost is None else self.cost * change.square()).sum()

    def with_weight(self, weight: Tensor) -> Self:
        """Return other synapses with the same wiring and constraints, as feedback synapses are."""
        return replace(self, weight=weight, feedback=None, threshold=None)

    def _part(self, entries: slice, **layout: Any) -> Self:
        """Return a view of some entries along the first dimension of the per-synapse tensors."""
        return replace(
            self,
            weight=self.weight[entries],
            plastic=self.plastic[entries],
            cost=None if self.cost is None else self.cost[entries],
            feedback=None if self.feedback is None else self.feedback[entries],
            threshold=None,
            **layout,
        )
