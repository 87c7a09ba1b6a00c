"""Checks of a stored tensor against the tensor that it is to replace."""

import torch
from torch import Tensor

_SMALL = 2**16
"""Up to this many elements, a tensor may be an expanded view of fewer numbers."""


def check_stored(name: str, stored: object, shape: tuple[int, ...] | None = None) -> Tensor:
    """Return ``stored`` if it is a real, dense tensor of this shape, or of any modest one."""
    if not isinstance(stored, Tensor) or stored.is_complex() or stored.layout != torch.strided:
        kind = f"{stored.dtype}, {stored.layout}" if isinstance(stored, Tensor) else type(stored)
        raise RuntimeError(f"{name} must be a real, dense tensor, got {kind}")
    if shape is not None and stored.shape != shape:
        raise RuntimeError(
            f"size mismatch for {name}: expected shape {tuple(shape)}, got {tuple(stored.shape)}"
        )
    if (
        shape is None
        and stored.numel() > _SMALL
        and stored.nbytes > stored.untyped_storage().size()
    ):
        raise ValueError(f"{name} is damaged: it has more elements than it has stored numbers")
    return stored


def as_stored_type(name: str, stored: Tensor, dtype: torch.dtype) -> Tensor:
    """Return flags or indices in ``dtype``, unless that would change a value."""
    if stored.is_meta:
        return stored.to(dtype)
    if stored.dtype == dtype == torch.bool:  # Pillow's bitmaps, for one, store True as 255
        raw = stored.view(torch.uint8)
        return raw != 0 if raw.numel() and raw.max() > 1 else stored
    if stored.dtype == dtype:
        return stored
    if not torch.equal((converted := stored.to(dtype)).to(stored.dtype), stored):
        raise ValueError(f"{name} is damaged: it has values that {dtype} cannot hold")
    return converted


def is_finite(values: Tensor, dtype: torch.dtype) -> bool:
    """Return whether all values are finite, and stay so in ``dtype``."""
    if values.is_meta or not values.numel():
        return True
    return bool(torch.stack(torch.aminmax(values.detach())).to(dtype).isfinite().all())
