"""Storage with a slot for every pair of neurons."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hebb.synapses import base, bitwise


@dataclass(eq=False)
class DenseSynapses(base.Synapses):
    """Weights of shape ``(out, in, ...)``, and a mask of the synapses that exist.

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
        return bitwise.masked_product(lambda x, w: self.weigh(w, x), pre, self.weight, self.mask)

    def weigh(self, values: Tensor, pre: Tensor) -> Tensor:
        if self.groups == 1:
            return F.linear(pre, values if values.ndim == 2 else values.flatten(1))
        return (self._by_group(pre) @ self._blocks(values).mT).movedim(0, 1).flatten(1)

    def weigh_back(self, values: Tensor, post: Tensor) -> Tensor:
        if self.groups == 1:
            return post @ values.flatten(1)
        return (self._by_group(post) @ self._blocks(values)).movedim(0, 1).flatten(1)

    def outer(self, post: Tensor, pre: Tensor) -> Tensor:
        if self.groups > 1:
            return (self._by_group(post).mT @ self._by_group(pre)).reshape(self.weight.shape)
        product = post.t().mm(pre)
        return product if self.weight.ndim == 2 else product.view(self.weight.shape)

    def outer_each(self, post: Tensor, pre: Tensor) -> Tensor:
        return post.mT.bmm(pre) if self.weight.ndim == 2 else super().outer_each(post, pre)

    def broadcast(self, per_neuron: Tensor) -> Tensor:
        return per_neuron.view(-1, *[1] * (self.weight.ndim - 1))

    def broadcast_inputs(self, per_input: Tensor) -> Tensor:
        neurons, channels, *kernel = self.weight.shape
        if len(per_input) == channels * self.groups:  # one value for all places in a kernel
            kernel = [1] * len(kernel)
        blocks = per_input.view(self.groups, channels, *kernel)
        return blocks if self.groups == 1 else blocks.repeat_interleave(neurons // self.groups, 0)

    def neuron_sums(self, values: Tensor) -> Tensor:
        return values.flatten(1).sum(1)

    def lateral_term(self, post: Tensor, lateral: Tensor) -> Tensor:
        earlier = (self._by_group(post).mT @ self._by_group(lateral)).tril(-1)
        return (earlier @ self._blocks(self.conducting().to(post.dtype))).reshape(self.weight.shape)

    def count(self, chosen: Tensor) -> Tensor:
        return torch.cat([chosen[neurons].flatten(1).sum(1) for neurons, _ in self.parts()])

    def in_degrees(self) -> Tensor:
        return self.count(self.mask)

    def existing(self, values: Tensor) -> Tensor:
        return values[self.mask]

    def wiring(self) -> Tensor:
        return self.mask

    def parts(self) -> Sequence[tuple[slice, "DenseSynapses"]]:
        count = math.ceil(self.weight.numel() / base.PART)
        if count <= 1 or self.groups > 1 or not self.weight.is_cpu:
            return [(slice(None), self)]
        step = math.ceil(len(self.weight) / count)
        runs = [slice(first, first + step) for first in range(0, len(self.weight), step)]
        return [(run, self._part(run, mask=self.mask[run])) for run in runs]

    def _by_group(self, states: Tensor) -> Tensor:
        """From ``(samples, neurons)`` to ``(groups, samples, neurons of a group)``."""
        return states.unflatten(1, (self.groups, states.shape[1] // self.groups)).movedim(1, 0)

    def _blocks(self, values: Tensor) -> Tensor:
        """From the weight's shape to ``(groups, out of a group, in of a group)``."""
        return values.flatten(1).unflatten(0, (self.groups, -1))
