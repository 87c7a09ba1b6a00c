"""What the linear and the recurrent layer share: one weight matrix, dense or sparse."""

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_finite
from torch_hebb.functional.compressed import densify
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.wired import BOUND_BUFFERS
from torch_hebb.synapses.bitwise import masked, masked_for_reading
from torch_hebb.synapses.sparse import SparseSynapses
from torch_hebb.synapses.wiring import Wiring, laid_out, shaped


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
        return x if x.ndim == 2 else x.reshape(-1, self.in_features)

    def _potential(self, x: Tensor) -> Tensor:
        potential = self.synapses.conduct(self._presynaptic(x))
        return potential if x.ndim == 2 else potential.view(*x.shape[:-1], self.out_features)

    def send_back(self, credit: Tensor) -> Tensor:
        pathway = self.feedback_synapses
        rows = credit.reshape(-1, self.out_features).to(pathway.weight.dtype)
        # The write keeps absent synapses at zero, but a user may have edited the mask since.
        weight = pathway.weight if self.sparse else masked_for_reading(pathway.weight, self.mask)
        return pathway.weigh_back(weight, rows).reshape(*credit.shape[:-1], self.in_features)

    def weight_matrix(self) -> Tensor:
        """A copy of the weights as an ``(out, in)`` matrix, which is CSR if the layer is sparse."""
        synapses = self.synapses
        if isinstance(synapses, SparseSynapses):
            return synapses.to_csr(self.weight).clone()
        return synapses.conducting().detach()

    @torch.no_grad()
    def set_weights(self, matrix: Any) -> None:
        """Give every synapse, fixed or plastic, its weight from an ``(out, in)`` matrix.

        Args:
            matrix: Dense, whose values at absent synapses are ignored; or a sparse tensor or
                SciPy matrix, which must hold no weight for an absent synapse.

        Example:
            >>> import torch_hebb as th
            >>> edges = th.functional.from_edges(3, pre=[0, 1], post=[1, 2], weights=[0.5, -2])
            >>> layer = th.DilutedRecurrent(3, mask=edges.bool(), sparse=True)
            >>> layer.set_weights(edges)
            >>> layer.weight.tolist()
            [0.5, -2.0]
        """
        given, mask = shaped("matrix", matrix, self.shape), self._mask_matrix().cpu()
        if given.is_complex():
            raise TypeError(f"matrix must hold real numbers, got {given.dtype}")
        values = laid_out(given, mask)
        if not self.sparse:
            values = masked(values, mask)
        if given.layout != torch.strided and (
            lost := int(given.values().count_nonzero() - values.count_nonzero())
        ):
            raise ValueError(
                f"matrix holds {lost} weights for synapses that {self.label} lacks; build the "
                "layer with a mask of the same entries, and index both [postsynaptic, presynaptic]"
            )
        values = values.to(self.weight.dtype)
        check_finite("matrix", values)
        self.weight.copy_(values)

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
        weight, device = self.weight, self.weight.device
        wiring = Wiring(
            shape=self.shape,
            dilution=0.0,
            mask=self._mask_matrix(),
            plastic=self._as_matrix(self.plastic),
            cost=None if self.cost is None else self._as_matrix(self.cost),
            sparse=sparse,
        )
        buffers = wiring.buffers(torch.Generator(), device, weight.dtype)
        layout = ("row_pointers", "columns") if self.sparse else ("mask",)
        replaced = [getattr(self, name) for name in ("weight", "plastic", *layout)]
        layer = copy.deepcopy(self, memo={id(tensor): tensor for tensor in replaced})
        for name in layout:
            delattr(layer, name)
        layer.vacancies.waiting = None
        layer.sparse = False  # so that `mask` is looked up as a buffer while they are registered
        for name, buffer in buffers.items():
            layer.register_buffer(name, None if buffer is None else buffer.to(device))

        def converted(values: Tensor) -> Tensor:
            return self.synapses.existing(values) if sparse else densify(self._as_matrix(values))

        layer.weight, layer.sparse = nn.Parameter(converted(weight), requires_grad=False), sparse
        for name in ("feedback", *BOUND_BUFFERS):
            if (values := getattr(self, name)) is not None:
                values = converted(values)
                if not sparse and name in BOUND_BUFFERS:
                    values = values.where(layer.mask, self._value_for_new_synapses(name))
                layer.register_buffer(name, values)
        layer.vacancies.closed = None
        layer._survey()
        return layer

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if self.sparse:  # loading writes in place, and the indices may be those of a user's mask
            self.row_pointers, self.columns = self.row_pointers.clone(), self.columns.clone()
        super()._load_from_state_dict(state_dict, prefix, *args)
