"""Where factors meet weights. No other plain-PyTorch code changes a weight by learning."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hebb.nn.bitwise import masked
from torch_hebb.rules.base import Factors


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

    def movable(self) -> Tensor:
        """Which synapses both exist and are plastic."""
        return self.plastic

    def conduct(self, pre: Tensor) -> Tensor:
        """The potentials h_i = Σ_j w_ij x_j."""
        return self.weigh(self.conducting(), pre)

    def plastic_sum(self, pre: Tensor) -> Tensor:
        """Σ_k pre_k / c_ik over each neuron's plastic synapses."""
        share = self.movable().to(pre.dtype)
        return self.weigh(share if self.cost is None else share / self.cost, pre)

    def energy(self, change: Tensor) -> Tensor:
        """Σ c_ij Δw_ij²: Heerema and van Leeuwen, *Derivation of Hebb's rule*, eq. 2.32."""
        return (change.square() if self.cost is None else self.cost * change.square()).sum()

    def change(self, terms: Sequence[Factors]) -> Tensor:
        """What the terms ask of each synapse, before masks, costs, noise and bounds."""
        total = None
        with torch.autocast(self.weight.device.type, enabled=False):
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
        bounds: tuple[float, float] | None,
        generator: Callable[[], torch.Generator],
    ) -> None:
        """Move the plastic synapses by ``change``, which is used up as scratch space."""
        if self.cost is not None:
            change.div_(self.cost)
        if noise:  # Bedaux and van Leeuwen, eqs. 42 and 43
            change.mul_(change.new_empty(change.shape).normal_(1, noise, generator=generator()))
        moved = change.add_(self.weight)
        if bounds is not None:
            moved.clamp_(*bounds)
        torch.where(self.movable(), moved.to(self.weight.dtype), self.conducting(), out=self.weight)


@dataclass(eq=False)
class DenseSynapses(Synapses):
    """A slot for every pair of neurons, ``(out, in, ...)``, and a mask of those that exist.

    With ``groups``, each block of neurons sees its own block of the inputs, as in a convolution.
    """

    mask: Tensor
    groups: int = 1

    def movable(self) -> Tensor:
        return self.plastic & self.mask  # a user may prune by writing to the mask alone

    def conducting(self) -> Tensor:
        return masked(self.weight, self.mask)

    def weigh(self, values: Tensor, pre: Tensor) -> Tensor:
        if self.groups == 1:
            return torch.nn.functional.linear(pre, values.flatten(1))
        return (self._by_group(pre) @ self._blocks(values).mT).movedim(0, 1).flatten(1)

    def outer(self, post: Tensor, pre: Tensor) -> Tensor:
        if self.groups == 1:
            return (post.T @ pre).view(self.weight.shape)
        return (self._by_group(post).mT @ self._by_group(pre)).reshape(self.weight.shape)

    def spread(self, per_neuron: Tensor) -> Tensor:
        return per_neuron.view(-1, *[1] * (self.weight.ndim - 1))

    def sideways(self, post: Tensor, lateral: Tensor) -> Tensor:
        earlier = (self._by_group(post).mT @ self._by_group(lateral)).tril(-1)
        return (earlier @ self._blocks(self.conducting().to(post.dtype))).reshape(self.weight.shape)

    def count(self, chosen: Tensor) -> Tensor:
        return chosen.flatten(1).count_nonzero(1)

    def existing(self, values: Tensor) -> Tensor:
        return values[self.mask]

    def _by_group(self, states: Tensor) -> Tensor:
        """From ``(samples, neurons)`` to ``(groups, samples, neurons of a group)``."""
        return states.unflatten(1, (self.groups, states.shape[1] // self.groups)).movedim(1, 0)

    def _blocks(self, values: Tensor) -> Tensor:
        """From the weight's shape to ``(groups, out of a group, in of a group)``."""
        return values.flatten(1).unflatten(0, (self.groups, -1))
