"""When a dense layer's update goes to the compiled loop for inputs of 0/1 or ±1."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hebb import kernels
from torch_hebb.nn import bitwise
from torch_hebb.rules.base import Factors

# Short of any of these, packing the bits and filling the tables cost more than they save.
LEAST_SAMPLES = 32
LEAST_INPUTS = 256
LEAST_NEURONS = 128

MOST_THREADS = 2
"""The loop takes one thread. With more than this, torch's matrix product is the faster."""


def try_adding(weight: Tensor, mask: Tensor, plastic: Tensor, terms: Sequence[Factors]) -> bool:
    """Add the terms to the plastic synapses if the loop suits them, and say whether it did."""
    if not (len(terms) == 1 and _suits(weight, mask, plastic, terms[0]) and kernels.enabled()):
        return False
    from torch_hebb.kernels import outer

    flags = mask.view(torch.uint8), plastic.view(torch.uint8)
    tensors = weight, *flags, terms[0].post, terms[0].pre
    arrays = [tensor.detach().contiguous().numpy() for tensor in tensors]
    if not (outer.SUPPORTED and outer.add_outer(*arrays)):
        return False
    torch.autograd.graph.increment_version(weight)
    return True


def _suits(weight: Tensor, mask: Tensor, plastic: Tensor, term: Factors) -> bool:
    if weight.numel() < bitwise.MANY:
        return False
    (samples, neurons), inputs = term.post.shape, term.pre.shape[1]
    return (
        samples >= LEAST_SAMPLES
        and inputs >= LEAST_INPUTS
        and neurons >= LEAST_NEURONS
        and term.decay is term.lateral is None
        and weight.shape == mask.shape == plastic.shape == (neurons, inputs)
        and weight.dtype == term.post.dtype == term.pre.dtype == torch.float32
        and mask.dtype == plastic.dtype == torch.bool
        and weight.is_contiguous()
        and bitwise.is_plain(weight)
        and torch.get_num_threads() <= MOST_THREADS
        and torch.backends.cpu.get_cpu_capability() == "AVX512"
        and torch.equal(term.pre[0].sign(), term.pre[0])  # graded inputs need not load Numba
    )
