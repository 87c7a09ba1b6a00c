"""Where factors meet weights. No other plain-PyTorch code changes a weight by learning."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hebb.nn.arguments import Bounds
from torch_hebb.rules.base import Factors
from torch_hebb.synapses import bitwise

PART = 2**21
"""A large layer works on about this many synapses at a time, which bounds its scratch space."""


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Switch autocast off: a small change is lost in bfloat16."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@dataclass(eq=False)
class Synapses(ABC):
    """A view of a layer's per-synapse tensors, which all have the shape of ``weight``.

    A subclass knows how they are laid out. The arithmetic of learning is the same for all.
    """

    weight: Tensor
    plastic: Tensor
    cost: Tensor | None

    @abstractmethod
    def conducting(self) -> Tensor:
        """The weights, with zero for absent synapses whatever was written there."""

    @abstractmethod
    def weigh(self, values: Tensor, pre: Tensor) -> Tensor:
        """Σ_j values_ij pre_j: from ``(samples, in)`` to ``(samples, out)``."""

    @abstractmethod
    def outer(self, post: Tensor, pre: Tensor) -> Tensor:
        """Σ_samples post_i pre_j, for each synapse."""

    @abstractmethod
    def spread(self, per_neuron: Tensor) -> Tensor:
        """A value of each postsynaptic neuron, in a shape that broadcasts to its synapses."""

    @abstractmethod
    def sideways(self, post: Tensor, lateral: Tensor) -> Tensor:
        """Σ_samples post_i Σ_{k<i} lateral_k w_kj, for each synapse."""

    @abstractmethod
    def count(self, chosen: Tensor) -> Tensor:
        """The number of chosen synapses of each neuron."""

    @abstractmethod
    def existing(self, values: Tensor) -> Tensor:
        """The values at the synapses that exist, flat, neuron by neuron."""

    @abstractmethod
    def parts(self) -> Sequence[tuple[slice, "Synapses"]]:
        """Runs of neurons with about ``PART`` synapses each, and views of those synapses."""

    def movable(self) -> Tensor:
        """Which synapses both exist and are plastic."""
        return self.plastic

    def conduct(self, pre: Tensor) -> Tensor:
        """The potentials h_i = Σ_j w_ij x_j."""
        return self.weigh(self.conducting(), pre)

    def plastic_sum(self, pre: Tensor) -> Tensor:
        """Σ_k pre_k / c_ik over each neuron's plastic synapses."""
        sums = []
        for _, part in self.parts():
            share = bitwise.as_numbers(part.movable()).to(pre.dtype)
            sums.append(part.weigh(share if part.cost is None else share.div_(part.cost), pre))
        return torch.cat(sums, 1)

    def energy(self, change: Tensor) -> Tensor:
        """Σ c_ij Δw_ij²: Heerema and van Leeuwen, *Derivation of Hebb's rule*, eq. 2.32."""
        return (change.square() if self.cost is None else self.cost * change.square()).sum()

    def change(self, terms: Sequence[Factors]) -> Tensor:
        """What the terms ask of each synapse, before masks, costs, noise and bounds."""
        total = None
        with full_precision(self.weight.device):
            for term in terms:
                change = self.outer(term.post, term.pre)
                if isinstance(term.decay, Tensor):
                    change.addcmul_(self.spread(term.decay.sum(0)), self.conducting(), value=-1)
                if term.lateral is not None:
                    change.sub_(self.sideways(term.post, term.lateral))
                total = change if total is None else total.add_(change)
        return torch.zeros_like(self.weight) if total is None else total

    def add(
        self,
        change: Tensor,
        *,
        noise: float,
        bounds: Bounds,
        generator: Callable[[], torch.Generator],
    ) -> None:
        """Move the plastic synapses by ``change``, which is used up as scratch space."""
        if noise:  # Bedaux and van Leeuwen, eqs. 42 and 43
            change.mul_(change.new_empty(change.shape).normal_(1, noise, generator=generator()))
        self._move(change, bounds)

    def learn(self, terms: Sequence[Factors], bounds: Bounds) -> None:
        """:meth:`add` the :meth:`change`, without noise and without ever holding all of it."""
        parts = self.parts()
        if len(parts) == 1 or any(term.lateral is not None for term in terms):
            self._learn_at_once(terms, bounds)
            return
        for neurons, part in parts:
            part._learn_at_once([_of_neurons(term, neurons) for term in terms], bounds)

    def _learn_at_once(self, terms: Sequence[Factors], bounds: Bounds) -> None:
        self._move(self.change(terms), bounds)

    def _move(self, change: Tensor, bounds: Bounds) -> None:
        if self.cost is not None:
            change.div_(self.cost)
        moved = change.add_(self.weight)
        if bounds is not None:
            moved.clamp_(*bounds)
        bitwise.assign(self.weight, moved.to(self.weight.dtype), self.plastic)

    def _views(self, where: slice) -> tuple[Tensor, Tensor, Tensor | None]:
        cost = None if self.cost is None else self.cost[where]
        return self.weight[where], self.plastic[where], cost


@dataclass(eq=False)
class DenseSynapses(Synapses):
    """A slot for every pair of neurons, ``(out, in, ...)``, and a mask of those that exist.

    With ``groups``, each block of neurons sees its own block of the inputs, as in a convolution.
    Users may write to any of the tensors at any time, so nothing about them is remembered.
    """

    mask: Tensor
    groups: int = 1

    def movable(self) -> Tensor:
        return self.plastic & self.mask  # a user may prune by writing to the mask alone

    def conducting(self) -> Tensor:
        return bitwise.masked(self.weight, self.mask)

    def conduct(self, pre: Tensor) -> Tensor:
        # A backward pass needs a copy, since an update may come before it.
        if not bitwise.vectorised(self.weight) or pre.requires_grad:
            return super().conduct(pre)
        sums = [
            part.weigh(bitwise.masked_for_reading(part.weight, part.mask), pre)
            for _, part in self.parts()
        ]
        return sums[0] if len(sums) == 1 else torch.cat(sums, 1)

    def weigh(self, values: Tensor, pre: Tensor) -> Tensor:
        if self.groups == 1:
            return torch.nn.functional.linear(pre, values.flatten(1))
        return (self._by_group(pre) @ self._blocks(values).mT).movedim(0, 1).flatten(1)

    def outer(self, post: Tensor, pre: Tensor) -> Tensor:
        if self.groups == 1:
            return (post.T @ pre).view_as(self.weight)
        return (self._by_group(post).mT @ self._by_group(pre)).reshape(self.weight.shape)

    def spread(self, per_neuron: Tensor) -> Tensor:
        return per_neuron.view(-1, *[1] * (self.weight.ndim - 1))

    def sideways(self, post: Tensor, lateral: Tensor) -> Tensor:
        earlier = (self._by_group(post).mT @ self._by_group(lateral)).tril(-1)
        return (earlier @ self._blocks(self.conducting().to(post.dtype))).reshape(self.weight.shape)

    def count(self, chosen: Tensor) -> Tensor:
        return torch.cat([chosen[neurons].flatten(1).sum(1) for neurons, _ in self.parts()])

    def existing(self, values: Tensor) -> Tensor:
        return values[self.mask]

    def parts(self) -> Sequence[tuple[slice, "DenseSynapses"]]:
        count = math.ceil(self.weight.numel() / PART)
        if count <= 1 or self.groups > 1 or not self.weight.is_cpu:
            return [(slice(None), self)]
        step = math.ceil(len(self.weight) / count)
        runs = [slice(first, first + step) for first in range(0, len(self.weight), step)]
        return [(run, DenseSynapses(*self._views(run), self.mask[run])) for run in runs]

    def _move(self, change: Tensor, bounds: Bounds) -> None:
        super()._move(change, bounds)
        bitwise.clear(self.weight, self.mask)

    def _learn_at_once(self, terms: Sequence[Factors], bounds: Bounds) -> None:
        if not self._adds_in_place(terms):
            super()._learn_at_once(terms, bounds)
            return
        weight = self.weight.flatten(1)
        if decays := [term.decay.sum(0) for term in terms if isinstance(term.decay, Tensor)]:
            weight.addcmul_(weight, torch.stack(decays).sum(0).unsqueeze(1), value=-1)
        for term in terms:
            weight.addmm_(term.post.T, term.pre)
        if bounds is not None:
            weight.clamp_(*bounds)
        bitwise.clear(self.weight, self.mask)

    def _adds_in_place(self, terms: Sequence[Factors]) -> bool:
        """Whether the product can go straight into the weights, with the mask put back after."""
        weight = self.weight
        return (
            bitwise.vectorised(weight)
            and self.cost is None
            and self.groups == 1
            and weight.is_contiguous()
            and all(term.lateral is None and term.post.dtype == weight.dtype for term in terms)
            and (bitwise.everywhere(self.plastic) or bitwise.covers(self.plastic, self.mask))
        )

    def _by_group(self, states: Tensor) -> Tensor:
        """From ``(samples, neurons)`` to ``(groups, samples, neurons of a group)``."""
        return states.unflatten(1, (self.groups, states.shape[1] // self.groups)).movedim(1, 0)

    def _blocks(self, values: Tensor) -> Tensor:
        """From the weight's shape to ``(groups, out of a group, in of a group)``."""
        return values.flatten(1).unflatten(0, (self.groups, -1))


def _of_neurons(term: Factors, neurons: slice) -> Factors:
    decay = term.decay[:, neurons] if isinstance(term.decay, Tensor) else None
    return Factors(term.post[:, neurons], term.pre, decay)
