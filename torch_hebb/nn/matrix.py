"""What the linear and the recurrent layer share: one weight matrix, dense or sparse."""

import copy
import warnings
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils import prune

from torch_hebb._checks import check_finite
from torch_hebb.functional.compressed import as_matrix, densify
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.wired import BOUND_BUFFERS
from torch_hebb.synapses.bitwise import FEW, masked, masked_for_reading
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
        if not self.sparse and self.shape[0] * self.shape[1] < FEW:  # a view would cost more
            return F.linear(x, self.weight.where(self._buffer("mask"), 0))
        potential = self.synapses.conduct(self._presynaptic(x))
        return potential if x.ndim == 2 else potential.view(*x.shape[:-1], self.out_features)

    def send_back(self, credit: Tensor) -> Tensor:
        pathway = self.feedback_synapses
        rows = credit.reshape(-1, self.out_features).to(pathway.weight.dtype)
        # The write keeps absent synapses at zero, but a user may have edited the mask since.
        weight = pathway.weight if self.sparse else masked_for_reading(pathway.weight, self.mask)
        return pathway.weigh_back(weight, rows).reshape(*credit.shape[:-1], self.in_features)

    def weight_matrix(self) -> Tensor:
        """Return a copy of the weights as an ``(out, in)`` matrix, in CSR form if it is sparse."""
        synapses = self.synapses
        if isinstance(synapses, SparseSynapses):
            return synapses.to_csr(self.weight).clone()
        return synapses.conducting().detach()

    @torch.no_grad()
    def set_weights(self, matrix: Any, *, ignore_absent: bool = False) -> None:
        """Give every synapse, fixed or plastic, its weight from an ``(out, in)`` matrix.

        A weight of the wrong sign for its neuron is refused. Plastic weights beyond their bounds
        are clipped, with a warning.

        Args:
            matrix: A tensor in any layout, an array or a SciPy matrix. Weights for synapses that
                the layer lacks give a warning if it is dense, and an error if it is sparse.
            ignore_absent: Drop such weights without a word.

        Example:
            >>> import torch_hebb as th
            >>> edges = th.functional.from_edges(3, pre=[0, 1], post=[1, 2], weights=[0.5, -2])
            >>> layer = th.DilutedRecurrent(3, mask=edges.bool(), sparse=True)
            >>> layer.set_weights(edges)
            >>> layer.weight.tolist()
            [0.5, -2.0]
        """
        self.check_writable()
        given, mask = shaped("matrix", matrix, self.shape), self._mask_matrix().cpu()
        if given.is_complex():
            raise TypeError(f"matrix must hold real numbers, got {given.dtype}")
        values = _at_synapses(given, mask)
        loss = None if ignore_absent else self._describe_loss(given, values, mask)
        if loss and given.layout != torch.strided:
            raise ValueError(loss)
        values = values.to(self.weight)
        check_finite("matrix", values)

        synapses = self.synapses
        if synapses.signs is not None:
            wrong = torch.where(synapses.broadcast_inputs(synapses.signs), values < 0, values > 0)
            if count := int(wrong.sum()):
                raise ValueError(
                    f"matrix gives {count} synapses of {self.label} the wrong sign for their "
                    "presynaptic neurons; a column must be >= 0 where excitatory is true and <= 0 "
                    "elsewhere, so index it [postsynaptic, presynaptic]"
                )
        confined = synapses.confine(values.clone()).where(synapses.movable(), values)
        if loss:
            warnings.warn(loss, stacklevel=3)
        if count := int((confined != values).sum()):
            warnings.warn(
                f"matrix holds {count} weights beyond the bounds of {self.label}, which are "
                "clipped to them",
                stacklevel=3,
            )
        self.weight.copy_(confined)

    def _describe_loss(self, given: Tensor, kept: Tensor, mask: Tensor) -> str | None:
        """Say how much of a matrix falls on absent synapses, if any of it does."""
        entries = given if given.layout == torch.strided else given.values()
        if not (lost := int(entries.count_nonzero() - kept.count_nonzero())):
            return None
        total, rest = (each.double().nan_to_num(0, 0, 0).abs().sum() for each in (entries, kept))
        cure = "build the layer with a mask of the same entries, or pass ignore_absent=True"
        if self.in_features == self.out_features:
            turned = _at_synapses(as_matrix(given.t()), mask)
            if turned.count_nonzero() == entries.count_nonzero():
                cure = "its transpose fits"
        return (
            f"matrix holds {lost} weights for synapses that {self.label} lacks, "
            f"{(1 - rest / total).nan_to_num():.0%} of its total absolute weight; it is indexed "
            f"[postsynaptic, presynaptic]: {cure}"
        )

    def to_sparse(self) -> Self:
        """Return a copy that stores only the synapses that exist, and learns in the same way."""
        return self._stored_as(sparse=True)

    def to_dense(self) -> Self:
        """Return a copy that stores the whole ``(out, in)`` matrix, and learns in the same way."""
        return self._stored_as(sparse=False)

    @torch.no_grad()
    def _stored_as(self, *, sparse: bool) -> Self:
        if sparse == self.sparse:
            return copy.deepcopy(self)
        self.check_writable()
        if self._is_pruned:
            return prune.remove(copy.deepcopy(self), "weight")._stored_as(sparse=sparse)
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


def _at_synapses(matrix: Tensor, mask: Tensor) -> Tensor:
    """Return a dense or CSR matrix laid out like the weights, with zero for absent synapses."""
    values = laid_out(matrix, mask)
    return masked(values, mask) if mask.layout == torch.strided else values
