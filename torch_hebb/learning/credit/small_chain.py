"""The fast path of a reward for a few small dense layers of ReLUs with feedback synapses.

With some thousand synapses, an update is nearly all calls on tiny tensors. Here the choice is
judged in one compiled call, and each layer takes two: one that reads, and the common write.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.graph import increment_version

from torch_hebb import _host, kernels
from torch_hebb.learning.credit import guesses
from torch_hebb.learning.credit.assignment import share_of
from torch_hebb.learning.credit.calls import Call
from torch_hebb.learning.credit.chain import ChainTape
from torch_hebb.learning.credit.slopes import has_surrogate
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.plasticity.compiled import constants_of
from torch_hebb.plasticity.credit import Credit
from torch_hebb.plasticity.rules import Rules
from torch_hebb.plasticity.signals import Signal
from torch_hebb.synapses.request import LARGEST_CHANGE

MOST_PRODUCTS = 2**20
"""Beyond this many multiplications in a layer, torch's matrix products are the faster."""

_RELU, _IDENTITY = nn.ReLU(), nn.Identity()


class _Stage(NamedTuple):
    """A layer that this path suits, with the memory of its tensors. The loops check no bounds."""

    call: Call
    rectified: Tensor | None
    rate: float
    constants: tuple[float, ...]
    synapses: tuple[Any, ...]  # as ``learn_dense`` takes them
    feedback: np.ndarray | None
    means: tuple[Any, ...]


@functools.cache
def _loops() -> tuple[Any, Any]:
    from torch_hebb.learning.credit.kernels import pass_layer
    from torch_hebb.plasticity.kernels import learn_dense

    return pass_layer, learn_dense


def try_learning(
    tape: ChainTape, rules_of: Callable[[PlasticLayer], Rules], signal: Signal, scale: float
) -> bool:
    """Learn from a pass if this path suits all of its layers, and return whether it did."""
    lowest = tape.links[0].module if tape.links else None  # which rules out most at once
    if tape.used or type(lowest) is not DilutedLinear or not kernels.enabled():
        return False
    if not (stages := _stages(tape, rules_of)) or not (judged := guesses.verdict(tape, signal)):
        return False
    _, credit, power, _ = judged
    (pass_layer, learn_dense), writes = _loops(), []
    scale *= share_of(tape.depth)
    for stage in stages:
        pre, (weight, _, mask, *_) = stage.call.record.pre.contiguous().numpy(), stage.synapses
        if (credit.shape, pre.shape) != ((len(pre), len(weight)), (len(pre), weight.shape[1])):
            return False
        gate = None if stage.rectified is None else stage.rectified.contiguous().numpy()
        size, sums, heard = pass_layer(
            credit, gate, pre, stage.feedback, mask, stage.rate, scale, power
        )
        if not size < LARGEST_CHANGE:
            return False  # the plain path decides, and names the cause
        writes.append((credit, pre, scale * stage.rate, sums))
        credit = heard

    written: list[Tensor] = []
    for stage, job in zip(stages, writes, strict=True):
        layer, record = stage.call.layer, stage.call.record
        if scale * scale * power > 1e-37:  # which is not zero in float32
            learn_dense(*stage.synapses, *job, stage.constants, *stage.means, 1)
        layer.note([Credit(torch.from_numpy(job[0]), record.pre, stage.rate, scale, power)])
        written += layer.tensor("weight"), layer.tensor("threshold"), layer.feedback
    increment_version([each for each in written if each is not None])
    tape.used = True
    for choice, outcome in tape.earned[1] if tape.earned else ():
        choice.learn(outcome)
    return True


def _stages(tape: ChainTape, rules_of: Callable[[PlasticLayer], Rules]) -> list[_Stage] | None:
    """Return each layer from the top down."""
    stages, rectified = [], None
    for link in reversed(tape.links):
        # Exact types, because a subclass may do anything.
        synaptic = isinstance(link, Call)
        kind = type(link.module._modules.get("activation") if synaptic else link.module)
        if kind is nn.ReLU and rectified is None and not has_surrogate(_RELU):
            rectified = link.record.post if isinstance(link, Call) else link.y
        elif kind is not Choice and (kind is not nn.Identity or has_surrogate(_IDENTITY)):
            return None
        if isinstance(link, Call):
            stage = _stage(link, rules_of(link.layer), rectified, lowest=link is tape.links[0])
            if stage is None:
                return None
            stages.append(stage)
            rectified = None
    distinct = len({id(stage.synapses[0]) for stage in stages}) == len(stages) > 0
    below = (layer for call in tape.calls[: -len(stages)] for layer, _ in call.parts())
    return stages if distinct and not any(k.training and k.any_plastic for k in below) else None


def _stage(call: Call, rules: Rules, rectified: Tensor | None, *, lowest: bool) -> _Stage | None:
    layer, record, shape = call.layer, call.record, call.layer.shape
    if not (
        type(call.module) is DilutedLinear
        and call.learns
        and layer.training
        and layer.reduction == "sum"
        and len(rules.leaves) == 1
        and (rule := rules.leaves[0].rule).passes_input
        and not rule.scaled
        and (constants := constants_of(rules)) is not None
        and (kept := layer.states.get(rules.normalizing or ""))  # the first update makes them
        and len(record.layout.shape) == 1
        and 0 < record.layout.shape[0] * shape[0] * shape[1] <= MOST_PRODUCTS
        and record.pre.dtype is record.drive.dtype is torch.float32
        and not layer.options()
    ):
        return None
    feedback = None if layer.feedback is None else _host.array(layer.feedback, shape)
    needed = (
        weight := _host.array(layer.tensor("weight"), shape),
        mask := _host.array(layer.tensor("mask"), shape, "?"),
        plastic := _host.array(layer.tensor("plastic"), shape, "?"),
        threshold := _host.array(layer.tensor("threshold"), shape[:1]),
        weight if lowest and layer.feedback is None else feedback,
        _host.array(kept["scalars"], (3,)),
        _host.array(kept["mean_input"], shape[1:]),
        _host.array(kept["variance"], shape[:1]),
    )
    if id(None) in map(id, needed):
        return None
    synapses = weight, feedback if rules.moves_feedback else None, mask, plastic, None, threshold
    sent = None if lowest else feedback
    return _Stage(call, rectified, float(rule.rate), constants, synapses, sent, needed[-3:])
