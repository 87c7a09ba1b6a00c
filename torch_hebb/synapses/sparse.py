"""Storage of only the synapses that exist."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hebb.functional.compressed import csr, keys_of, row_blocks
from torch_hebb.synapses import base, bitwise
from torch_hebb.synapses.base import Synapses, full_precision
from torch_hebb.synapses.sparse_compiled import LANES, Rows

CACHED = 2**21
"""The inputs are read at random, so about this many at a time, which stay in the cache."""


@dataclass(eq=False)
class SparseSynapses(Synapses):
    """Compressed rows: neuron i owns the entries ``row_pointers[i]:row_pointers[i + 1]``.

    Each per-synapse tensor is flat, and ``columns`` names each entry's presynaptic neuron.
    """

    row_pointers: Tensor
    columns: Tensor
    in_features: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_pointers) - 1, self.in_features

    def conducting(self) -> Tensor:
        return self.weight

    def weigh(self, values: Tensor, pre: Tensor) -> Tensor:
        if pre.shape[0] == 0:
            return pre.new_zeros(0, self.shape[0])
        if rows := Rows.of(self, values, pre):
            return rows.weigh(values, pre)
        if not (bitwise.is_plain(values) and bitwise.is_plain(pre)):
            if any(bitwise.is_wrapped(each) or bitwise.has_tangent(each) for each in (values, pre)):
                return self._scatter(values, pre)
            # A backward pass needs a copy, since an update may come before it.
            return self._gather(values.clone() if pre.requires_grad else values, pre).contiguous()
        if len(pre) == 1 and values.dtype in (torch.float32, torch.float64):
            with full_precision(pre.device):
                return self.matrix(values).mv(pre[0].contiguous()).unsqueeze(0)
        sums = pre.new_empty(len(pre), self.shape[0])
        step = LANES * max(CACHED // (LANES * self.in_features), 1)
        for first in range(0, len(pre), step):
            sums[first : first + step] = self._gather(values, pre[first : first + step])
        return sums

    def weigh_back(self, values: Tensor, post: Tensor) -> Tensor:
        if len(post) and (rows := Rows.of(self, values, post)):
            return rows.weigh_back(values, post)
        dtype = torch.promote_types(values.dtype, torch.float32)
        with full_precision(post.device):
            return (self.matrix(values.to(dtype)).t() @ post.T.to(dtype)).T.to(post.dtype)

    def outer(self, post: Tensor, pre: Tensor) -> Tensor:
        if compiled := Rows.of(self, post, pre):
            return compiled.outer(post, pre)
        change = post.new_zeros(self.weight.shape)
        if not post.is_cpu or len(change) * len(post) < bitwise.FEW:
            rows = torch.repeat_interleave(self.row_pointers.diff())
            for one_post, one_pre in zip(post.split(LANES), pre.split(LANES), strict=True):
                change += torch.linalg.vecdot(one_post[:, rows], one_pre[:, self.columns], dim=0)
            return change
        # Torch's sampled product is several times as slow on a partly filled vector.
        padding = (0, -len(post) % LANES if len(post) > 1 else 0)
        post, pre = F.pad(post.T, padding).contiguous(), F.pad(pre.T, padding).contiguous()
        sampled = self.matrix(change)
        torch.sparse.sampled_addmm(sampled, post, pre.T, out=sampled)
        return change

    def broadcast(self, per_neuron: Tensor) -> Tensor:
        return per_neuron.repeat_interleave(self.row_pointers.diff())

    def broadcast_inputs(self, per_input: Tensor) -> Tensor:
        return per_input.index_select(0, self.columns)

    def neuron_sums(self, values: Tensor) -> Tensor:
        return torch.segment_reduce(values, "sum", offsets=self.row_pointers, unsafe=True)

    def lateral_term(self, post: Tensor, lateral: Tensor) -> Tensor:
        change = post.new_empty(self.weight.shape)
        earlier = post.new_zeros(len(post), self.in_features)
        pointers = self.row_pointers.tolist()
        for row in range(len(pointers) - 1):
            entries = slice(pointers[row], pointers[row + 1])
            columns = self.columns[entries]
            change[entries] = post[:, row] @ earlier[:, columns]
            earlier[:, columns] += lateral[:, row, None] * self.weight[entries]
        return change

    def count(self, chosen: Tensor) -> Tensor:
        counts = []
        for rows, entries in row_blocks(self.row_pointers):
            before = F.pad(chosen[entries].cumsum(0), (1, 0))
            counts.append(before[self._pointers_within(rows)].diff())
        return torch.cat(counts)

    def in_degrees(self) -> Tensor:
        return self.row_pointers.diff().long()

    def existing(self, values: Tensor) -> Tensor:
        return values

    def wiring(self) -> Tensor:
        return self.matrix(torch.ones_like(self.plastic))

    def parts(self) -> Sequence[tuple[slice, "SparseSynapses"]]:
        if len(self.columns) <= base.PART:
            return [(slice(None), self)]
        return [
            (rows, self._rows(rows, entries))
            for rows, entries in row_blocks(self.row_pointers, base.PART)
        ]

    def keys(self) -> Tensor:
        """Return each synapse's flat index in the dense form. They rise."""
        return keys_of(self.matrix(self.plastic), slice(0, self.shape[0]))

    def matrix(self, values: Tensor) -> Tensor:
        return csr(self.row_pointers, self.columns, values.detach(), self.shape)

    def to_coo(self, values: Tensor) -> Tensor:
        """Per-synapse values as a sparse ``(out, in)`` tensor with coordinates of its own."""
        rows = self.broadcast(torch.arange(self.shape[0], device=values.device))
        indices = torch.stack([rows, self.columns.long()])
        return torch.sparse_coo_tensor(
            indices, values, self.shape, is_coalesced=True, check_invariants=False
        )

    def _gather(self, values: Tensor, pre: Tensor) -> Tensor:
        """A neuron is a bag of inputs. Unlike torch's sparse products, this exports."""
        return F.embedding_bag(
            self.columns,
            pre.T.contiguous(),
            self.row_pointers,
            mode="sum",
            per_sample_weights=values,
            include_last_offset=True,
        ).T

    def _scatter(self, values: Tensor, pre: Tensor) -> Tensor:
        """This takes more memory, but works under ``vmap`` and in forward mode."""
        if bitwise.is_wrapped(self.plastic):
            raise RuntimeError(
                f"vmap cannot stack the wiring of {self.label}, which is sparse; use to_dense(), "
                "or stack only the parameters of layers that have the same mask"
            )
        rows = self.broadcast(torch.arange(self.shape[0], device=pre.device))
        currents = pre[:, self.columns] * values
        return currents.new_zeros(len(pre), self.shape[0]).index_add(1, rows, currents)

    def _rows(self, rows: slice, entries: slice) -> "SparseSynapses":
        pointers = self._pointers_within(rows)
        return self._part(entries, row_pointers=pointers, columns=self.columns[entries])

    def _pointers_within(self, rows: slice) -> Tensor:
        pointers = self.row_pointers[rows.start : rows.stop + 1]
        return pointers - pointers[0]
