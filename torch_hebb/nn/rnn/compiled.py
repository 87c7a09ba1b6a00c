"""When the loops of ``kernels`` serve the layer's own leaky neurons, and the calls of them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torch_hebb import _large, kernels
from torch_hebb._fast_paths import hooked
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.nn.rnn.dynamics import Cells, Trajectory
from torch_hebb.synapses import bitwise
from torch_hebb.synapses.sparse import SparseSynapses

MOST_PRODUCTS = 2**18
"""Beyond this many multiplications in a step, torch's own products are nearly as fast."""


def integrate(
    layer: DilutedLinear, cells: Cells, current: Tensor, start: Tensor
) -> Trajectory | None:
    """Return what leaky tanh neurons do, or None if the loop cannot tell."""
    synapses: Any = layer.synapses
    weight, activation = synapses.weight, layer.activation
    if not (
        (rate := cells.leak) is not None
        and type(activation) is nn.Tanh
        and not (hooked(activation) or hooked(layer))
        and _serves(current, weight, rate, start)
        and len(current) * weight.numel() <= MOST_PRODUCTS
        and rate.shape == start.shape[2:]
        and getattr(synapses, "mask", weight).shape == weight.shape  # the loop checks no bounds
    ):
        return None
    from torch_hebb.nn.rnn import kernels as leaky

    if isinstance(synapses, SparseSynapses):
        matrix, rows = None, _arrays(weight, synapses.row_pointers, synapses.columns)
    else:
        matrix, rows = _arrays(weight, synapses.mask), None
    currents, alpha, first = _arrays(current, rate, start[:, 0])
    x, r = np.empty_like(currents), np.empty_like(currents)
    leaky.integrate(matrix, rows, currents, alpha, _lengths(cells.running, current), first, x, r)
    end = np.stack([x[:, -1], r[:, -1]], 1)
    return Trajectory(torch.from_numpy(x), torch.from_numpy(r), torch.from_numpy(end))


def filter_back(credit: Tensor, rate: Tensor, running: Tensor | None) -> Tensor | None:
    """Return each step's share in the credit of later ones, or None if the loop cannot tell."""
    if not _serves(credit, rate):
        return None
    from torch_hebb.nn.rnn import kernels as leaky

    shares = _large.empty_like(credit)
    arriving, alpha = _arrays(credit, rate)
    leaky.filter_back(arriving, alpha, _lengths(running, credit), shares.numpy())
    return shares


def _serves(*tensors: Tensor) -> bool:
    return (
        tensors[0].dtype in (torch.float32, torch.float64)
        and all(each.dtype is tensors[0].dtype and bitwise.is_plain(each) for each in tensors)
        and all(forward_ad.unpack_dual(each).tangent is None for each in tensors)
        and kernels.enabled()
    )


def _lengths(running: Tensor | None, sequences: Tensor) -> np.ndarray:
    if running is None:
        return np.full(len(sequences), sequences.shape[1])
    return running.numpy().sum(1)


def _arrays(*tensors: Tensor) -> Any:
    return tuple([np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors])
