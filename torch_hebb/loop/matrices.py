"""A layer's synapses in the order of their sources, as events need them."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_hebb.kernels.lanes import LANES
from torch_hebb.loop import kernels
from torch_hebb.loop.instructions import Matrix
from torch_hebb.loop.program import Program, zeros
from torch_hebb.loop.tracing import Uncompilable
from torch_hebb.synapses.base import Synapses
from torch_hebb.synapses.sparse import SparseSynapses

_indices: Any = WeakIdKeyDictionary()
"""Those of each sparse wiring, by its columns. A change of the wiring replaces that tensor."""


class BySource:
    """A working copy of some weights. The layer stays as it is while the loop runs.

    Args:
        program: The program.
        synapses: The synapses.
        only_conducts: Whether they serve nothing else. Sparse ones of one weight then need no copy.

    Attributes:
        matrix: The copy, with its indices.
        size: The number of synapses.
        factor: What multiplies the matrix: 1, or that one weight.
    """

    def __init__(
        self, program: Program, synapses: Synapses, *, only_conducts: bool = False
    ) -> None:
        weight = synapses.weight
        if not weight.is_cpu or weight.dtype != program.dtype or weight.numel() >= 2**31:
            raise Uncompilable(f"{synapses.label} is too large, or of another type or device")
        self._program, self.factor, self.size = program, 1.0, weight.numel()
        if isinstance(synapses, SparseSynapses):
            self.matrix = Matrix(None, *synapses.shape[::-1], 0, *_indices_of(synapses))
            if only_conducts and self.size and torch.equal(*weight.aminmax()):
                self.factor = float(weight[0])
                return
        else:
            targets, sources = weight.shape
            self.matrix = Matrix(None, sources, targets, -(-targets // LANES) * LANES)
        self.matrix = self.matrix._replace(weights=self.take(synapses.conducting()))

    def take(self, values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Return a buffer with values that are shaped like the layer's ``weight``."""
        size = self.matrix.sources * self.matrix.stride or len(values)
        return self.fill(self._program.buffer(size, dtype), values)

    def fill(self, buffer: Tensor, values: Tensor) -> Tensor:
        """Put such values into a buffer that exists, and return it."""
        _, sources, targets, stride, *_, places = self.matrix
        if values.shape != ((targets, sources) if stride else places.shape):
            raise Uncompilable("a tensor does not have the shape of its weights")
        values = values.detach().to(buffer.dtype)
        if stride:
            kernels.turn(values.numpy().ravel(), sources, buffer.numpy(), stride, targets, sources)
        else:
            kernels.spread(values.contiguous().numpy(), places.numpy(), buffer.numpy())
        return buffer

    def give(self, buffer: Tensor) -> Tensor:
        """Return the values of such a buffer in the shape of the layer's ``weight``."""
        _, sources, targets, stride, *_, places = self.matrix
        if not stride:
            return buffer.index_select(0, places)
        values = buffer.new_empty(targets, sources)
        kernels.turn(buffer.numpy(), stride, values.numpy().ravel(), sources, sources, targets)
        return values

    def rows(self, buffer: Tensor) -> Tensor:
        """Return a buffer without its padding. A dense one has a row for each source."""
        _, sources, targets, stride, *_ = self.matrix
        return buffer.view(sources, stride)[:, :targets] if stride else buffer

    def largest(self) -> float:
        """Return the size of the largest weight, or NaN."""
        weights = self.rows(self.matrix.weights)
        return float(torch.stack([weights.amax(), -weights.amin()]).max()) if weights.numel() else 0

    def places(self, entries: Tensor) -> Tensor:
        """Return where some entries of the flattened ``weight`` lie in a buffer."""
        _, sources, _, stride, *_, places = self.matrix
        return entries % sources * stride + entries // sources if stride else places[entries].long()


def _indices_of(synapses: SparseSynapses) -> tuple[Tensor, ...]:
    if synapses.columns not in _indices:
        count = len(synapses.columns)
        starts, reached, columns, places = (
            zeros(size, torch.int32) for size in (synapses.in_features + 1, count, count, count)
        )
        rows = synapses.row_pointers.to(torch.int32, copy=True), columns.copy_(synapses.columns)
        kernels.by_source(*(each.numpy() for each in (*rows, starts, reached, places)))
        _indices[synapses.columns] = starts, reached, *rows, places
    return _indices[synapses.columns]
