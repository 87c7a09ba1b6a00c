"""From a layer's arguments to its per-synapse buffers, dense or sparse."""

import math
import os
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_hebb.functional.connectivity import check_dilution, random_mask, random_rows

BYTES_PER_SLOT = 14
"""What a dense float32 layer needs while it learns: weights, two masks and two scratch copies."""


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

    def buffers(self, generator: torch.Generator) -> dict[str, Tensor | None]:
        """``plastic``, ``cost``, and either ``mask`` or ``row_pointers`` and ``columns``."""
        mask = None if self.mask is None else self._flags("mask", self.mask)
        if self.sparse:
            pointers, columns = self._rows(mask, generator)
            layout = {"row_pointers": pointers, "columns": columns}
            exists = torch.ones_like(columns, dtype=torch.bool)
        else:
            exists = self._dense_mask(mask, generator)
            layout = {"mask": exists.clone()}

        plastic, cost = exists, None
        if self.cost is not None:
            cost = _at_synapses(self._shaped("cost", self.cost), layout).where(exists, 1)
            if not ((cost > 0) & cost.isfinite()).all():
                raise ValueError("cost must be positive and finite at every synapse that exists")
        if isinstance(self.plastic, bool):
            plastic &= self.plastic
        elif self.plastic is not None:
            plastic &= _at_synapses(self._flags("plastic", self.plastic), layout)
        return {**layout, "plastic": plastic, "cost": cost}

    def placeholders(self) -> dict[str, Tensor | None]:
        """The same buffers on the meta device, without drawing or allocating anything."""
        if self.sparse:
            raise ValueError("a sparse layer's size depends on its synapses; it cannot be on meta")
        empty = torch.empty(self.shape, device="meta")
        cost = None if self.cost is None else empty
        return {"mask": empty.bool(), "plastic": empty.bool(), "cost": cost}

    def _dense_mask(self, mask: Tensor | None, generator: torch.Generator) -> Tensor:
        _check_fits(self.shape)
        if mask is None:
            return random_mask(
                self.shape, self.dilution, diagonal=self.diagonal, generator=generator
            )
        return mask.to_dense().clone(memory_format=torch.contiguous_format)

    def _rows(self, mask: Tensor | None, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        if mask is None:
            return random_rows(
                self.shape, self.dilution, diagonal=self.diagonal, generator=generator
            )
        entries = mask.to_sparse_coo().coalesce()
        rows, columns = entries.indices()[:, entries.values()]
        pointers = torch.searchsorted(
            rows.contiguous(), torch.arange(self.shape[0] + 1, device="cpu")
        )
        return pointers.int(), columns.int()

    def _shaped(self, name: str, values: Any) -> Tensor:
        tensor = torch.as_tensor(values, device="cpu").detach()
        if tensor.shape != self.shape:
            raise ValueError(
                f"{name} must have the weight's shape {self.shape}, outputs first, "
                f"got {tuple(tensor.shape)}"
            )
        return tensor

    def _flags(self, name: str, values: Any) -> Tensor:
        tensor = self._shaped(name, values)
        if tensor.dtype != torch.bool:
            entries = (
                tensor
                if tensor.layout == torch.strided
                else tensor.to_sparse_coo().coalesce().values()
            )
            if not ((entries == 0) | (entries == 1)).all():
                raise ValueError(f"{name} must hold only bools or 0 and 1; try {name} != 0")
        return tensor.bool()


def _at_synapses(values: Tensor, layout: dict[str, Tensor]) -> Tensor:
    """An ``(out, in)`` tensor, dense or sparse, laid out like the weight."""
    if "mask" in layout:
        return values.to_dense()
    rows, columns = torch.repeat_interleave(layout["row_pointers"].diff()).long(), layout["columns"]
    if values.layout == torch.strided:
        return values[rows, columns]
    entries, width = values.to_sparse_coo().coalesce(), values.shape[1]
    given, wanted = entries.indices()[0] * width + entries.indices()[1], rows * width + columns
    found = values.new_zeros(len(wanted), layout=torch.strided)
    found[torch.isin(wanted, given)] = entries.values()[torch.isin(given, wanted)]
    return found


def _check_fits(shape: tuple[int, ...]) -> None:
    """Refuse at once what would otherwise swap for minutes and then be killed."""
    if not hasattr(os, "sysconf"):
        return
    needed = BYTES_PER_SLOT * math.prod(shape)
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > installed:
        raise MemoryError(
            f"a dense layer of shape {shape} needs about {needed / 1e9:.0f} GB to learn, and this "
            f"machine has {installed / 1e9:.0f} GB; pass sparse=True with a high dilution to store "
            "only the synapses that exist"
        )
