"""Masking on the bits of a tensor.

On the CPU, torch's ``where`` and ``all`` take bools one at a time, and cost more than a layer's
matrix product. The same work on integers is vectorised, and ten to thirty times as fast. Unlike a
product of floats, it is exact for NaN and infinity too.
"""

import torch
from torch import Tensor

INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}

FEW = 2048
"""With fewer elements than this, the number of calls matters more than their speed."""


def is_plain(values: Tensor) -> bool:
    """Whether a tensor is mere numbers in CPU memory: no tracer, gradient or subclass watches."""
    return (
        not torch.compiler.is_compiling()
        and not torch.jit.is_tracing()
        and type(values) in (Tensor, torch.nn.Parameter)
        and values.is_cpu
        and not (values.requires_grad and torch.is_grad_enabled())
    )


def everywhere(flags: Tensor) -> bool:
    """``flags.all()``."""
    return bool(flags.view(torch.uint8).all())


def masked(values: Tensor, mask: Tensor) -> Tensor:
    """``torch.where(mask, values, 0)``."""
    if not is_plain(values) or values.numel() < FEW:
        return torch.where(mask, values, 0)
    bits = _bits(values)
    return _bits(mask).to(bits.dtype, copy=True).mul_(bits).view(values.dtype)


def _bits(values: Tensor) -> Tensor:
    return values.view(INTEGERS[values.dtype.itemsize])
