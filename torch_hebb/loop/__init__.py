"""The one compiled loop over time steps, which runs any neuron model, rule and transform.

``tracing`` turns their elementwise torch code into a graph, and ``native`` turns that into machine
code. A ``Program`` strings such code together with the loops of ``kernels`` that follow spikes
through synapses. Only this file and ``tracing`` can be imported without Numba.
"""

import torch
from torch import Tensor

from torch_hebb import kernels as _kernels
from torch_hebb.synapses import bitwise


def compiles(*tensors: Tensor) -> bool:
    """Return whether the loop is wanted, and may work on these: of one type, and with no slopes."""
    return (
        tensors[0].dtype in (torch.float32, torch.float64)
        and all(each.dtype is tensors[0].dtype and bitwise.is_plain(each) for each in tensors)
        and tensors[0].numel() > 0
        and _kernels.enabled()
    )
