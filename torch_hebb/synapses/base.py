"""The tensors of a set of synapses, and the operations that depend on how they are stored."""

import math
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

PER_SYNAPSE = "weight", "plastic", "cost", "lower_bound", "upper_bound", "feedback"
"""The tensors that have one value for each synapse, in a layer and in a view of it."""

_NOTHING = nullcontext()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Switch autocast off, because a small change is lost in bfloat16."""
    kind = device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return _NOTHING


def as_type(values: Tensor, dtype: torch.dtype) -> Tensor:
    """``values.to(dtype)``, without the cost of a call when there is nothing to convert."""
    return values if values.dtype == dtype else values.to(dtype)


def without_gradients(synapses: "Synapses") -> AbstractContextManager[object]:
    """Switch autograd off if a user has unfrozen the weights. Otherwise it records nothing."""
    return torch.no_grad() if synapses.weight.requires_grad else _NOTHING


@dataclass(eq=False)
class Synapses(ABC):
    """The synapses of a :class:`SynapseStore`, or some of them, as a value. It owns no tensor.

    A subclass knows the layout of the per-synapse tensors, which all have the shape of ``weight``.
    Nothing here changes a weight: that is the job of :func:`~torch_hebb.synapses.write.write`.

    Attributes:
        weight: w_ij.
        plastic: Which synapses may change.
        cost: c_ij, which divides each change, or None for 1 everywhere.
        signs: For each presynaptic neuron or channel, whether it is excitatory; or None.
        bounds: The lowest and the highest value of any plastic weight, or None.
        lower_bound: The lowest value of each plastic weight, or None.
        upper_bound: The highest value of each, or None.
        noise: The deviation of each change, as a fraction of its size.
        generator: Returns the generator for one round of noise.
        threshold: θ_i, which learns as the negative weight of an input that is always on.
        feedback: The weights of the feedback synapses, or None.
        decays: Whether a transform's weight decay applies. The gains of a norm have none.
        label: How messages name the owner.
    """

    weight: Tensor
    plastic: Tensor
    cost: Tensor | None
    _: KW_ONLY
    signs: Tensor | None = None
    bounds: tuple[float, float] | None = None
    lower_bound: Tensor | None = None
    upper_bound: Tensor | None = None
    noise: float = 0.0
    generator: Callable[[], torch.Generator] | None = None
    threshold: Tensor | None = None
    feedback: Tensor | None = None
    decays: bool = True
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
    def in_degrees(self) -> Tensor:
        """Return the number of synapses of each neuron."""

    @abstractmethod
    def existing(self, values: Tensor) -> Tensor:
        """Return the values at the synapses that exist, flat, neuron by neuron."""

    @abstractmethod
    def wiring(self) -> Tensor:
        """Return which synapses exist, as a dense or CSR tensor."""

    @abstractmethod
    def parts(self) -> Sequence[tuple[slice, "Synapses"]]:
        """Return runs of neurons with about ``PART`` synapses each, and views of those synapses."""

    def matrix(self, values: Tensor) -> Tensor:
        """Return per-synapse values as a dense or CSR ``(out, in)`` tensor, without a copy."""
        return values

    def mean_fan_in(self) -> float:
        """Return the mean number of synapses of the neurons that have any."""
        degrees = self.in_degrees()
        return max(int(degrees.sum()) / max(int(degrees.count_nonzero()), 1), 1)

    def movable(self) -> Tensor:
        """Return which synapses both exist and are plastic."""
        return self.plastic

    @property
    def is_limited(self) -> bool:
        """Whether signs or bounds confine the weights."""
        return not (self.signs is self.bounds is self.lower_bound is self.upper_bound is None)

    @property
    def alters_changes(self) -> bool:
        """Whether a plastic weight may move by something other than what it is asked to."""
        return bool(self.noise) or self.cost is not None or self.is_limited

    def limits(self) -> tuple[float, float] | tuple[Tensor, Tensor]:
        """Return the range that signs and bounds leave, as numbers or as tensors that broadcast."""
        lowest, highest = self.bounds or (-math.inf, math.inf)
        if self.signs is self.lower_bound is self.upper_bound is None:
            return lowest, highest
        low, high = self.limits_of_inputs()
        if self.signs is not None:
            low, high = self.broadcast_inputs(low), self.broadcast_inputs(high)
        return (
            low if self.lower_bound is None else self.lower_bound.maximum(low),
            high if self.upper_bound is None else self.upper_bound.minimum(high),
        )

    def limits_of_inputs(self) -> tuple[Tensor, Tensor]:
        """Return the range that the shared bounds leave, for each input if there are signs."""
        lowest, highest = self.bounds or (-math.inf, math.inf)
        ends = lowest, max(lowest, 0), min(highest, 0), highest
        low, excitatory_low, inhibitory_high, high = self.weight.new_tensor(ends)
        if (signs := self.signs) is None:
            return low, high
        return torch.where(signs, excitatory_low, low), torch.where(signs, high, inhibitory_high)

    def confine(self, weights: Tensor) -> Tensor:
        """Move each of some weights to the nearest value that its limits allow, in place."""
        return weights.clamp_(*self.limits()) if self.is_limited else weights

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
        tensors = {name: getattr(self, name) for name in PER_SYNAPSE}
        views = {name: each[entries] for name, each in tensors.items() if each is not None}
        return replace(self, threshold=None, **views, **layout)
