"""The matrix product of a dense layer's forward pass, by the fastest means at hand.

torch multiplies float32 matrices with Intel's MKL, which leaves AVX-512 unused on AMD processors.
There oneDNN, which torch also ships, takes about a third less time.
"""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.nn import functional

from torch_hebb._resources import is_amd
from torch_hebb.nn import bitwise, two_valued

LEAST_SAMPLES = 16
"""With fewer, the product waits for memory and not for arithmetic."""

LEAST_SIDE = 256
"""oneDNN shares a narrower matrix's sums among threads, so that their number would change it."""


def linear(pre: Tensor, weight: Tensor) -> Tensor:
    """``pre @ weight.T``, for matrices."""
    if _is_large_and_unwatched(pre, weight):
        if (sums := two_valued.try_conducting(weight, pre)) is not None:
            return sums
        if min(weight.shape) >= LEAST_SIDE and _onednn_is_faster():
            return functional.linear(pre.to_mkldnn(), weight).to_dense()
    return functional.linear(pre, weight)


def _is_large_and_unwatched(pre: Tensor, weight: Tensor) -> bool:
    return (
        bitwise.is_plain(pre)  # first, so that a tracer never compares a size
        and weight.numel() >= bitwise.MANY
        and len(pre) >= LEAST_SAMPLES
        and pre.dtype == weight.dtype == torch.float32
        and bitwise.is_plain(weight)
        and weight.is_contiguous()
        and all(unpack_dual(each).tangent is None for each in (pre, weight))
        and not torch.is_autocast_enabled("cpu")
    )


def _onednn_is_faster() -> bool:
    return (
        torch.backends.mkl.is_available()
        and torch.backends.mkldnn.is_available()
        and bool(torch.backends.mkldnn.enabled)
        and torch.backends.cpu.get_cpu_capability() == "AVX512"
        and is_amd()
    )
