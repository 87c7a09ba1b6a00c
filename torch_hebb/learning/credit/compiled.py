"""The fast path of a wrapper's update, for small dense layers under the normalized rule.

With a few thousand synapses, planning and writing a change is nearly all calls on tiny tensors.
Here the credit is assigned as usual, and each layer then takes one product and two compiled calls.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from torch_hebb import kernels
from torch_hebb._fast_paths import AllowList
from torch_hebb.learning.credit.layers import LayerPassage
from torch_hebb.learning.credit.passage import Passage
from torch_hebb.learning.credit.recurrent import RecurrentPassage
from torch_hebb.learning.credit.wrapper import Wrapper
from torch_hebb.learning.planning import Signal
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.nn.projection import Projection
from torch_hebb.rules.three_factor import NormalizedThreeFactor
from torch_hebb.synapses.base import full_precision
from torch_hebb.synapses.change import LARGEST_CHANGE

SUPPORTED = AllowList(
    *("shape", "weight", "mask", "plastic", "threshold", "feedback", "fixed_feedback", "wrapped"),
    *("hebbian", "normalizer_traces", "reduction", "last_batch", "time_dim"),
    *("activation", "active_inputs", "random_state", "gain", "initial_radius"),  # not read here
    *("vacancies", "hebbian_traces", "anti_hebbian_traces"),
)

MOST_SYNAPSES = 2**16
"""In a larger layer the arithmetic matters more than the calls."""


class _Proposal(NamedTuple):
    """A checked change of one layer, with views of the tensors that it is for."""

    weights: list[Tensor]
    change: tuple[np.ndarray, ...]
    vectors: Sequence[np.ndarray]
    new_vectors: Sequence[np.ndarray]


@kernels.falls_back
def try_learning(learners: Sequence[Any], signal: Signal, scale: float) -> bool:
    """Update a lone wrapper if this path suits all of its layers, and return whether it did."""
    if len(learners) != 1 or not isinstance(wrapper := learners[0], Wrapper) or scale == 0:
        return False
    last = wrapper.last_batch
    if not wrapper.training or last is None or last.answer is None or not last.passages:
        return False
    layers = {passage: _learning(passage) for passage in last.passages}
    flat = [layer for each in layers.values() for layer in each]
    if len(set(flat)) < len(flat) or not all(map(_suits, flat)) or not kernels.enabled():
        return False

    proposals = []
    with torch.no_grad(), full_precision(last.output.device):
        teaching, modulators = wrapper.assign_credit(signal, lambda _: scale)
        for passage, modulator in modulators:
            for layer, pre, post in _factors(passage, modulator, layers[passage]):
                if (proposal := _propose(layer, pre, post, teaching.power, scale)) is None:
                    return False  # the plain path decides, and names any fault
                proposals.append(proposal)
                layer.last_batch.asked = [(post, pre)]
    for proposal in proposals:
        _commit(proposal)
    last.reinforced = True
    return True


def _learning(passage: Passage) -> list[Any]:
    """Return the layers that a passage would plan for, or the passage itself if it is unknown."""
    if type(passage) is RecurrentPassage and not any(passage.last.earlier):
        return list(passage.learning())
    if not passage.learns():
        return []
    if type(passage) is LayerPassage:
        return [passage.module] if passage.module.training else []
    return [passage]


def _suits(layer: Any) -> bool:
    # Exact types, because a subclass may do anything.
    return (
        type(layer) in (DilutedLinear, Projection)
        and type(layer.hebbian) is NormalizedThreeFactor
        and layer.hebbian.rate > 0
        and layer.reduction == "sum"
        and layer.shape[0] * layer.shape[1] <= MOST_SYNAPSES
        and SUPPORTED.admits(layer)
        and hasattr(layer.normalizer_traces, "scalars")  # the first update creates them
    )


def _factors(
    passage: Any, modulator: Tensor, layers: list[PlasticLayer]
) -> list[tuple[Any, Tensor, Tensor]]:
    """Return each layer with its inputs and its modulator, as matrices with a row a sample."""
    if not layers:
        return []
    if isinstance(passage, RecurrentPassage):
        shares, passage.last.learnt = passage.shares(modulator), True
        post = shares.flatten(0, 1) if passage.running is None else shares[passage.running]
        both = zip(passage.module.projections, passage.last.steps, strict=True)
        return [(layer, steps.real_inputs(), post) for layer, steps in both if layer in layers]
    neurons, inputs = layers[0].shape
    return [(layers[0], passage.batch.pre.reshape(-1, inputs), modulator.reshape(-1, neurons))]


def _propose(layer: Any, pre: Tensor, post: Tensor, power: float, scale: float) -> _Proposal | None:
    from torch_hebb.learning.credit.kernels import propose

    rule, means, shape = layer.hebbian, layer.normalizer_traces, layer.shape
    weights = [layer.weight]
    if (feedback := layer.feedback) is not None and not layer.fixed_feedback:
        weights.append(feedback)
    vectors = layer.threshold, means.scalars, means.mean_input, means.variance
    floats, flags = (*weights, *vectors, pre, post), (layer.mask, layer.plastic)
    if not (  # the kernels check no bounds
        power > 0
        and all(each.dtype is torch.float32 and each.is_cpu for each in floats)
        and all(each.dtype is torch.bool for each in flags)
        and all(each.shape == shape and each.is_contiguous() for each in (*weights, *flags))
        and [each.shape for each in vectors] == [shape[:1], (3,), shape[1:], shape[:1]]
    ):
        return None
    values, rows = (
        torch.mm(post.T, pre).numpy(),
        [each.contiguous().numpy() for each in (pre, post)],
    )
    wiring = [each.numpy().view(np.uint8) for each in flags]
    views = [each.numpy() for each in vectors]
    settings = float(rule.rate), float(rule.decay), float(rule.window), power, scale
    arguments: list[Any] = [values, *rows, *wiring, *views, settings]
    size, change, new_vectors = propose(*arguments)
    if not size < LARGEST_CHANGE:  # NaN fails too
        return None
    return _Proposal(weights, change, views, new_vectors)


def _commit(proposal: _Proposal) -> None:
    from torch_hebb.plasticity.kernels import move

    for weight in proposal.weights:
        move(weight.detach().numpy(), *proposal.change)
    for vector, new in zip(proposal.vectors, proposal.new_vectors, strict=True):
        vector[:] = new
    increment_version(proposal.weights)
