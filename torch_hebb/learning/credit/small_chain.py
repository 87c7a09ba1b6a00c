"""The fast path of a reward for a few small dense layers of ReLUs under :class:`Feedback`.

With some thousand synapses, an update is nearly all calls on tiny tensors. Here the choice is
judged in one compiled call, and each layer takes two: one that reads, and the common write.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.autograd.graph import increment_version

from torch_hebb import _host, kernels
from torch_hebb._fast_paths import AllowList
from torch_hebb.learning.credit.chain import ChainTape
from torch_hebb.learning.credit.feedback import Feedback
from torch_hebb.learning.credit.lesson import share_of
from torch_hebb.learning.credit.slopes import has_surrogate
from torch_hebb.nn import rare
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.plasticity.credit import Credit
from torch_hebb.plasticity.signals import Signal
from torch_hebb.rules.three_factor import NormalizedThreeFactor
from torch_hebb.synapses.change import LARGEST_CHANGE

SUPPORTED = AllowList(
    *("shape", "weight", "mask", "plastic", "threshold", "feedback", "fixed_feedback", "reduction"),
    *("hebbian", "inherits_rule", "normalizer_traces", "last_record", "demand", "activation"),
    *("active_inputs", "random_state", "vacancies", "converted"),  # these do not matter here
    *("hebbian_traces", "anti_hebbian_traces"),
)

MOST_PRODUCTS = 2**20
"""Beyond this many multiplications in a layer, torch's matrix products are the faster."""


@functools.cache
def _loops() -> tuple[Any, Any]:
    from torch_hebb.learning.credit import kernels as credit
    from torch_hebb.plasticity.kernels import learn_dense

    return credit, learn_dense


def try_learning(learners: Sequence[Any], signal: Signal, scale: float) -> bool:
    """Update a lone wrapper if this path suits all of its layers, and return whether it did."""
    if len(learners) != 1 or type(wrapper := learners[0]) is not Feedback or not wrapper.training:
        return False
    tape = wrapper.tape
    if type(tape) is not ChainTape or tape.used or tape.answers or not kernels.enabled():
        return False
    if (stages := _stages(tape)) is None or (judged := _judged(tape, signal)) is None:
        return False
    (credit, power, usual), (loops, learn_dense), writes = judged, _loops(), []
    scale *= share_of(tape.depth)
    for layer, record, rectified, arrays in stages:
        weight, feedback, mask, plastic, threshold, *state = arrays
        rule, pre = layer.hebbian, record.pre.contiguous().numpy()
        if (credit.shape, pre.shape) != ((len(pre), len(weight)), (len(pre), weight.shape[1])):
            return False
        gate = None if rectified is None else rectified.contiguous().numpy()
        sent = None if layer is stages[-1][0] else feedback
        rate, decay, window, saturation = rule.normalization
        size, sums, heard = loops.pass_layer(
            credit, gate, pre, sent, mask, float(rate), scale, power
        )
        if not size < LARGEST_CHANGE:
            return False  # the plain path decides, and names the cause
        settings = float(rate), float(decay), float(window), float(saturation or math.inf)
        synapses = (
            weight,
            None if layer.fixed_feedback else feedback,
            mask,
            plastic,
            None,
            threshold,
        )
        arguments = *synapses, credit, pre, scale * rate, sums, settings, *state, 1
        asked = Credit(rule, torch.from_numpy(credit), record.pre, scale, power, None)
        writes.append((layer, asked, functools.partial(learn_dense, *arguments)))
        credit = heard

    for layer, asked, write in writes:
        if scale * scale * power > 1e-37:  # which is not zero in float32
            write()
        layer.noted(asked)
    written = [
        stage[0].tensor(name) for stage in stages for name in ("weight", "threshold", "feedback")
    ]
    increment_version([each for each in written if each is not None])
    tape.used = True
    if not signal.signed:
        _note_reward(wrapper, usual)
    return True


def _note_reward(wrapper: Any, usual: np.ndarray) -> None:
    """Advance the choice's running mean of its probabilities."""
    drive, _, choice = wrapper.tape.heads[0]
    shares = None if choice is None or not choice.training else choice.shares
    if shares is None or (mean := _host.array(shares)) is None or mean.shape != usual.shape:
        wrapper.note_reward()
    else:
        mean += rare.step_of(*drive.shape) * (usual - mean)


def _stages(tape: ChainTape) -> list[tuple[Any, Any, Any, list[Any]]] | None:
    """Return each layer from the top down, with its record, its ReLU's output and its arrays."""
    stages, rectified = [], None
    for (module, record), place, _ in reversed(tape.links):
        # Exact types, because a subclass may do anything.
        kind = type(module if place is None else module._modules.get("activation"))
        if kind is nn.ReLU and rectified is None and not has_surrogate(_RELU):
            rectified = record.post
        elif kind is not Choice and (kind is not nn.Identity or has_surrogate(_IDENTITY)):
            return None
        if place is not None:
            if (arrays := _arrays(module, record, lowest=place == tape.links[0].place)) is None:
                return None
            stages.append((module, record, rectified, arrays))
            rectified = None
    distinct = len({id(arrays[0]) for *_, arrays in stages}) == len(stages) > 0
    return stages if distinct else None


_RELU, _IDENTITY = nn.ReLU(), nn.Identity()


def _arrays(layer: Any, record: Any, *, lowest: bool) -> list[Any] | None:
    """Return the memory of a layer that this path suits. The loops check no bounds."""
    if not (
        type(layer) is DilutedLinear
        and type(layer.hebbian) is NormalizedThreeFactor
        and layer.training
        and layer.reduction == "sum"
        and len(record.layout.shape) == 1
        and 0 < record.layout.shape[0] * layer.shape[0] * layer.shape[1] <= MOST_PRODUCTS
        and record.pre.dtype is record.drive.dtype is torch.float32
        and len(kept := layer.rule_state("normalizer").read()) == 3  # the first update makes them
        and SUPPORTED.admits(layer)
        and layer.any_plastic
    ):
        return None
    shape, weight, feedback = layer.shape, layer._parameters.get("weight"), layer.tensor("feedback")
    if weight is None or (feedback is None and not lowest):
        return None
    wanted = (
        (weight, shape, "f"),
        (weight if feedback is None else feedback, shape, "f"),
        (layer.tensor("mask"), shape, "?"),
        (layer.tensor("plastic"), shape, "?"),
        (layer.tensor("threshold"), shape[:1], "f"),
        (kept["scalars"], (3,), "f"),
        (kept["mean_input"], shape[1:], "f"),
        (kept["variance"], shape[:1], "f"),
    )
    arrays: list[Any] = []
    for tensor, size, code in wanted:
        if (
            (array := _host.array(tensor)) is None
            or array.shape != size
            or array.dtype.char != code
        ):
            return None
        arrays.append(array)
    arrays[1] = None if feedback is None else arrays[1]
    return arrays


def _judged(tape: ChainTape, signal: Signal) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Return the credit of the choice, Σ δ², and the mean probability of each answer."""
    (drive, chosen, _), value = tape.heads[0], signal.value
    if chosen is None or drive.ndim != 2:
        return None
    if isinstance(value, float):
        values = np.full(1, value)
    elif value.shape == drive.shape[:1] and value.is_cpu and value.dtype is not torch.bfloat16:
        values = value.numpy().astype(np.float64)
    else:
        return None
    arrays = drive.contiguous().numpy(), chosen.contiguous().numpy()
    credit, usual = np.empty_like(arrays[0]), np.zeros(drive.shape[1], np.float32)
    return credit, _loops()[0].judge(*arrays, values, signal.signed, credit, usual), usual
