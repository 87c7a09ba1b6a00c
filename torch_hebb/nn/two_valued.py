"""When a dense layer's matrix products go to the compiled loops for inputs of 0/1 or ±1."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_hebb import kernels
from torch_hebb.nn import bitwise
from torch_hebb.rules.base import Factors

# Short of any of these, encoding the states and filling the tables cost more than they save.
LEAST_SAMPLES = 48
LEAST_INPUTS = 256
LEAST_NEURONS = 256

MOST_THREADS = 2
"""The loops take one thread. With more than this, torch's matrix product is the faster."""


def try_conducting(weight: Tensor, pre: Tensor) -> Tensor | None:
    """``pre @ weight.T`` for plain tensors, if the loop suits them."""
    if not _suits(weight, pre):
        return None
    from torch_hebb.kernels.two_valued import conduct

    sums = conduct(*_arrays(weight, pre))
    return None if sums is None else torch.from_numpy(sums)


def try_adding(weight: Tensor, mask: Tensor, plastic: Tensor, terms: Sequence[Factors]) -> bool:
    """Add the terms to the plastic synapses if the loop suits them, and say whether it did."""
    if not (len(terms) == 1 and _is_bare(terms[0], weight, mask, plastic)):
        return False
    if not (bitwise.is_plain(weight) and _suits(weight, terms[0].pre)):
        return False
    from torch_hebb.kernels.two_valued import add_outer

    flags = mask.view(torch.uint8), plastic.view(torch.uint8)
    if not add_outer(*_arrays(weight, *flags, terms[0].post, terms[0].pre)):
        return False
    torch.autograd.graph.increment_version(weight)
    return True


def _is_bare(term: Factors, weight: Tensor, mask: Tensor, plastic: Tensor) -> bool:
    return (
        term.decay is term.lateral is None
        and weight.shape == mask.shape == plastic.shape == (term.post.shape[1], term.pre.shape[1])
        and term.post.dtype == torch.float32
        and mask.dtype == plastic.dtype == torch.bool
    )


def _suits(weight: Tensor, pre: Tensor) -> bool:
    return (
        weight.numel() >= bitwise.MANY
        and len(pre) >= LEAST_SAMPLES
        and weight.shape[1] == pre.shape[1] >= LEAST_INPUTS
        and len(weight) >= LEAST_NEURONS
        and weight.dtype == pre.dtype == torch.float32
        and weight.is_contiguous()
        and torch.get_num_threads() <= MOST_THREADS
        and torch.equal(pre[0].sign(), pre[0])  # graded inputs need not load Numba
        and kernels.enabled()
    )


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]
