"""Storage of only the synapses that exist."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hebb.functional.compressed import row_blocks
from torch_hebb.nn.synapses import Synapses

SCRATCH = 2**22
"""The most elements that a temporary tensor of the blockwise operations should hold."""


@dataclass(eq=False)
class SparseSynapses(Synapses):
    """Compressed rows: neuron i owns the entries ``row_pointers[i]:row_pointers[i + 1]``.

    Each per-synapse tensor is flat, and ``columns`` names each entry's presynaptic neuron.
    """

    row_pointers: Tensor
    columns: Tensor
    in_features: int

    def conducting(self) -> Tensor:
        return self.weight

    def weigh(self, values: Tensor, pre: Tensor) -> Tensor:
        if len(pre) == 0:
            return pre.new_zeros(0, len(self.row_pointers) - 1)
        return torch.nn.functional.embedding_bag(
            self.columns,
            pre.T.contiguous(),
            self.row_pointers,
            mode="sum",
            per_sample_weights=values,
            include_last_offset=True,
        ).T.contiguous()

    def outer(self, post: Tensor, pre: Tensor) -> Tensor:
        post, pre = post.T.contiguous(), pre.T.contiguous()
        change = post.new_empty(self.weight.shape)
        for entries, rows in self._blocks(post.shape[1]):
            change[entries] = torch.linalg.vecdot(post[rows], pre[self.columns[entries]])
        return change

    def spread(self, per_neuron: Tensor) -> Tensor:
        return per_neuron.repeat_interleave(self.row_pointers.diff())

    def sideways(self, post: Tensor, lateral: Tensor) -> Tensor:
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
            before = torch.nn.functional.pad(chosen[entries].cumsum(0), (1, 0))
            counts.append(
                before[self.row_pointers[rows.start : rows.stop + 1] - entries.start].diff()
            )
        return torch.cat(counts)

    def existing(self, values: Tensor) -> Tensor:
        return values

    def to_coo(self, values: Tensor) -> Tensor:
        """Per-synapse values as a sparse ``(out, in)`` tensor."""
        neurons = len(self.row_pointers) - 1
        rows = self.spread(torch.arange(neurons, device=values.device))
        indices = torch.stack([rows, self.columns.long()])
        shape = (neurons, self.in_features)
        return torch.sparse_coo_tensor(
            indices, values, shape, is_coalesced=True, check_invariants=False
        )

    def _blocks(self, samples: int) -> Iterator[tuple[slice, Tensor]]:
        """Runs of entries that fit the scratch space, each with the neuron of every entry."""
        size = max(SCRATCH // max(samples, 1), 1)
        for start in range(0, len(self.columns), size):
            stop = min(start + size, len(self.columns))
            counts = self.row_pointers.clamp(start, stop).diff()
            yield slice(start, stop), torch.repeat_interleave(counts)
