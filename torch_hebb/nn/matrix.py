"""What the linear and the recurrent layer share: one weight matrix, dense or sparse."""

import copy
from typing import Self

import torch
from torch import Tensor, nn

from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.sparse import SparseSynapses
from torch_hebb.nn.wiring import Wiring


class MatrixLayer(PlasticLayer):
    """A layer with potentials h = W x."""

    @property
    def in_features(self) -> int:
        return self.shape[1]

    @property
    def out_features(self) -> int:
        return self.shape[0]

    def _batch_shape(self, x: Tensor) -> torch.Size:
        if x.ndim == 0 or x.shape[-1] != self.in_features:
            raise ValueError(
                f"expected an input of shape (..., {self.in_features}), got {tuple(x.shape)}; "
                "the features go last, so flatten or transpose it"
            )
        return x.shape[:-1]

    def _presynaptic(self, x: Tensor) -> Tensor:
        return x.reshape(-1, self.in_features)

    def _potential(self, x: Tensor) -> Tensor:
        return self.synapses.conduct(self._presynaptic(x)).view(*x.shape[:-1], self.out_features)

    def to_sparse(self) -> Self:
        """A copy that stores only the synapses that exist, and goes on learning the same way."""
        return self._stored_as(sparse=True)

    def to_dense(self) -> Self:
        """A copy that stores the whole ``(out, in)`` matrix, and goes on learning the same way."""
        return self._stored_as(sparse=False)

    @torch.no_grad()
    def _stored_as(self, *, sparse: bool) -> Self:
        if sparse == self.sparse:
            return copy.deepcopy(self)
        old = self.synapses

        def matrix(values: Tensor) -> Tensor:
            return old.to_coo(values) if isinstance(old, SparseSynapses) else values

        cost = None if self.cost is None else matrix(self.cost)
        wiring = Wiring(
            shape=self.shape,
            dilution=0.0,
            mask=self.mask,
            plastic=matrix(self.plastic),
            cost=cost,
            sparse=sparse,
        )
        buffers = wiring.buffers(torch.Generator())
        layer = copy.deepcopy(self)
        for name in ("row_pointers", "columns") if self.sparse else ("mask",):
            delattr(layer, name)
        layer.sparse = False  # so that `mask` is looked up as a buffer while they are registered
        for name, buffer in buffers.items():
            layer.register_buffer(name, None if buffer is None else buffer.to(self.weight.device))
        weight = old.existing(self.weight) if sparse else matrix(self.weight).to_dense()
        layer.weight, layer.sparse = nn.Parameter(weight, requires_grad=False), sparse
        return layer
