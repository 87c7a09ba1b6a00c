"""From a layer's arguments to its per-synapse buffers, dense or sparse."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_hebb._resources import check_memory
from torch_hebb.functional import compressed
from torch_hebb.functional.connectivity import check_dilution, random_keys
from torch_hebb.synapses.bitwise import everywhere


@dataclass(frozen=True, kw_only=True)
class Wiring:
    """Which synapses a layer is to have. ``diagonal`` says if random wiring may connect i to i."""

    shape: tuple[int, ...]
    dilution: float
    mask: Tensor | None
    plastic: Tensor | bool | None
    cost: Tensor | None
    sparse: bool
    diagonal: bool = True

    def __post_init__(self) -> None:
        if check_dilution(self.dilution) and self.mask is not None:
            raise ValueError("give either dilution or mask: a mask already says what is absent")

    def buffers(
        self,
        generator: torch.Generator,
        device: torch.device | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> dict[str, Tensor | None]:
        """Return ``plastic``, ``cost``, and either ``mask`` or ``row_pointers`` and ``columns``.

        They are made on the CPU, once it is clear that the layer fits ``device`` in ``dtype``.
        """
        if self.sparse:
            mask = self._sparse_mask(generator, dtype)
            layout = {"row_pointers": mask.crow_indices(), "columns": mask.col_indices()}
            # As views, they would keep the whole sparse tensor, and its values, alive.
            layout = {name: indices.detach() for name, indices in layout.items()}
            exists = mask.values()
        else:
            self._check_dense_fits(device, dtype)
            exists = mask = self._dense_mask(generator)
            layout = {"mask": mask}

        plastic, cost = exists.clone(), None
        if self.cost is not None:
            cost = laid_out(shaped("cost", self.cost, self.shape), mask)
            usable = (cost > 0) & cost.isfinite()
            if not (usable | ~exists).all():
                raise ValueError("cost must be positive and finite at every synapse that exists")
            # An absent synapse keeps its cost, in case it grows later.
            cost = cost.where(usable, cost[exists].median() if exists.any() else 1)
        if isinstance(self.plastic, bool):
            plastic &= self.plastic
        elif self.plastic is not None:
            plastic &= laid_out(as_flags("plastic", self.plastic, self.shape), mask)
        return {**layout, "plastic": plastic, "cost": cost}

    def placeholders(self) -> dict[str, Tensor | None]:
        """Return the same buffers on the meta device, without drawing or allocating anything."""
        if self.sparse:
            raise ValueError("a sparse layer's size depends on its synapses; it cannot be on meta")
        empty = torch.empty(self.shape, device="meta")
        cost = None if self.cost is None else empty
        return {"mask": empty.bool(), "plastic": empty.bool(), "cost": cost}

    def _dense_mask(self, generator: torch.Generator) -> Tensor:
        if self.mask is not None:
            given = compressed.densify(as_flags("mask", self.mask, self.shape))
            return given.clone(memory_format=torch.contiguous_format)
        mask = torch.full(self.shape, not self.dilution, device="cpu")
        if self.dilution:
            for keys in self._random_keys(generator):
                mask.view(-1)[torch.from_numpy(keys)] = True
        return mask if self.diagonal else mask.fill_diagonal_(False)

    def _sparse_mask(self, generator: torch.Generator, dtype: torch.dtype) -> Tensor:
        """Return the mask in CSR form, with only the synapses that exist."""
        each = 5 + dtype.itemsize * (1 if self.cost is None else 2)
        if self.mask is None:
            compressed.check_size(self.shape, math.prod(self.shape) * (1 - self.dilution), each)
            return compressed.compress(self._random_keys(generator), self.shape)
        mask = as_flags("mask", self.mask, self.shape)
        if mask.layout == torch.strided or not everywhere(mask.values()):
            mask = compressed.compress(compressed.true_keys(mask), self.shape)
        compressed.check_size(self.shape, len(mask.values()), each)
        return mask

    def _random_keys(self, generator: torch.Generator) -> Iterator[compressed.Keys]:
        """Draw the synapses for both forms, so that a seed gives the same ones in either."""
        seed = generator.initial_seed()
        return random_keys(self.shape, self.dilution, diagonal=self.diagonal, seed=seed)

    def _check_dense_fits(self, device: torch.device | None, dtype: torch.dtype) -> None:
        slots = math.prod(self.shape)
        stored = 2 + dtype.itemsize * (1 if self.cost is None else 2)
        scratch = dtype.itemsize + max(dtype.itemsize, 4)  # masked weights, and their change
        what = f"a dense {str(dtype).removeprefix('torch.')} layer of shape {self.shape}"
        advice = "pass sparse=True with a high dilution to store only the synapses that exist"
        check_memory(f"learning in {what}", slots * (stored + scratch), advice, device)
        check_memory(f"building {what}", slots * 4, advice)


def shaped(name: str, values: Any, shape: tuple[int, ...]) -> Tensor:
    """Return a user's matrix, in any form, as a dense or CSR tensor of the given shape."""
    matrix = compressed.as_matrix(values)
    if matrix.shape != shape:
        raise ValueError(
            f"{name} must have the weight's shape {shape}, outputs first, got {tuple(matrix.shape)}"
        )
    return matrix


def as_flags(name: str, values: Any, shape: tuple[int, ...]) -> Tensor:
    """Do the same for a matrix of bools, or of 0 and 1."""
    matrix = shaped(name, values, shape)
    if matrix.dtype != torch.bool:
        entries = matrix if matrix.layout == torch.strided else matrix.values()
        if not ((entries == 0) | (entries == 1)).all():
            raise ValueError(
                f"{name} must hold only bools or 0 and 1; try {name} != 0, or {name}.bool()"
            )
    return matrix.bool()


def laid_out(matrix: Tensor, mask: Tensor) -> Tensor:
    """Lay a dense or CSR matrix out like the weight of a layer with this dense or CSR mask."""
    if mask.layout == torch.strided:
        return compressed.densify(matrix)
    return compressed.pick(matrix, mask)
