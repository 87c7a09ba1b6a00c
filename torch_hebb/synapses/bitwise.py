"""Masking on the bits of a tensor.

On the CPU, torch's ``where`` and ``all`` take bools one at a time, and cost more than a layer's
matrix product. The same work on integers is vectorised, and ten to thirty times as fast. Unlike a
product of floats, it is exact for NaN and infinity too.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd import forward_ad

from torch_hebb import _host, kernels

INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}

FEW = 2**11
"""With fewer elements than this, the number of calls matters more than their speed."""

MANY = 2**19
"""From this many elements on, a compiled pass repays the loading of Numba."""


def is_plain(values: Tensor) -> bool:
    """Whether a tensor is mere numbers in CPU memory: no tracer, gradient or subclass watches."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or not values.is_cpu:
        return False
    if type(view := values.detach()) is not Tensor or is_wrapped(view) or has_tangent(values):
        return False
    return not (values.requires_grad and torch.is_grad_enabled())


def is_wrapped(values: Tensor) -> bool:
    """Whether a tensor is one of ``torch.func``'s, which have no memory of their own."""
    if torch.compiler.is_compiling():
        return False
    try:
        values.data_ptr()
    except RuntimeError:
        return values.layout is torch.strided
    return False


def has_tangent(values: Tensor) -> bool:
    """Whether a tensor carries a forward-mode derivative."""
    return forward_ad.unpack_dual(values).tangent is not None


def vectorised(values: Tensor) -> bool:
    """Whether the functions here may work on the bits, and gain by it."""
    return not torch.jit.is_tracing() and values.numel() >= FEW and is_plain(values)


def everywhere(flags: Tensor) -> bool:
    """``flags.all()``. On the CPU, it stops at the first that is false."""
    return _all(flags.numpy()) if flags.is_cpu else bool(flags.all())


def _all(flags: NDArray[Any]) -> bool:
    return not flags.size or flags.item(flags.argmin())  # a third of the time of ``all``


def anywhere(flags: Tensor) -> bool:
    """``flags.any()``. On the CPU, it stops at the first that is true."""
    return bool(flags.numpy().any() if flags.is_cpu else flags.any())


def as_numbers(flags: Tensor) -> Tensor:
    """Bools as bytes of 0 and 1. True may be stored otherwise: in Pillow's bitmaps it is 255."""
    if flags.dtype != torch.bool:
        raise TypeError(f"a layer's mask and plastic must stay bool, got {flags.dtype}")
    return flags.view(torch.uint8).clamp(max=1)


def covers(flags: Tensor, mask: Tensor) -> bool:
    """Whether ``flags`` is true wherever ``mask`` is."""
    if everywhere(flags):
        return True
    if _compiled(flags, mask):
        return not _any_outside(mask, flags)
    return everywhere(flags | ~mask)


def masked(values: Tensor, mask: Tensor) -> Tensor:
    """``torch.where(mask, values, 0)``."""
    if not vectorised(values):
        return torch.where(mask, values, 0)
    bits = _bits(values)
    return as_numbers(mask).to(bits.dtype).mul_(bits).view(values.dtype)


def masked_product(
    product: Callable[[Tensor, Tensor], Tensor], x: Tensor, weights: Tensor, mask: Tensor
) -> Tensor:
    """Return ``product(x, weights)`` for the weights within the mask, if possible with no copy."""
    watched = torch.compiler.is_compiling() or torch.jit.is_tracing()
    # A backward pass needs a copy, since an update may come before it.
    if watched or x.requires_grad or weights.requires_grad or not is_clear(weights, mask):
        weights = masked(weights, mask)
    return product(x, weights)


def is_clear(weights: Tensor, mask: Tensor) -> bool:
    """Return True if a quick look shows that a layer's weights are zero outside its mask."""
    values = _host.array(weights)
    if values is None or (flags := _host.array(mask, values.shape, "?")) is None:
        return False
    if _all(flags):
        return True
    loads = values.itemsize == 4 and kernels.worth_loading(values.size >= MANY)
    return loads and not has_tangent(weights) and _loops().is_clear(values, flags)


@functools.cache
def _loops() -> Any:
    from torch_hebb.synapses import kernels as loops

    return loops


def clear(values: Tensor, mask: Tensor) -> None:
    """Write zero wherever ``mask`` is false."""
    if not vectorised(values):
        values.masked_fill_(~mask, 0)
    elif everywhere(mask):
        return
    elif _compiled(values, mask):
        _loops().clear(_flat(values), _flat(mask), -1)
    else:
        _bits(values).mul_(as_numbers(mask))


def assign(values: Tensor, new: Tensor, chosen: Tensor) -> None:
    """Copy ``new``, which is used up as scratch space, to ``values`` wherever ``chosen``."""
    if not vectorised(values):
        torch.where(chosen, new, values, out=values)
    elif everywhere(chosen):
        values.copy_(new)
    else:
        bits = _bits(values)
        bits.bitwise_xor_(_bits(new).bitwise_xor_(bits).mul_(as_numbers(chosen)))


def _compiled(values: Tensor, mask: Tensor) -> bool:
    return (
        is_plain(values)
        and mask.dtype == torch.bool
        and values.shape == mask.shape  # the kernels check no bounds
        and values.is_contiguous()
        and mask.is_contiguous()
        and kernels.worth_loading(values.numel() >= MANY)
    )


def _any_outside(values: Tensor, mask: Tensor) -> bool:
    return _loops().any_outside(_flat(values), _flat(mask))


def _bits(values: Tensor) -> Tensor:
    return values.view(INTEGERS[values.dtype.itemsize])


def _flat(values: Tensor) -> NDArray[Any]:
    return _bits(values).numpy().ravel()
