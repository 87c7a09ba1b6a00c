"""Whether a memory's stored patterns, or a layer's earlier answers, hold under today's weights.

A state's stability under the potential that has just produced it is positive by construction, so
that is never shown.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torch_hebb.functional.activity import two_time_stability
from torch_hebb.learning.monitor.neurons import Entries, firing, rules_in_force
from torch_hebb.learning.monitor.passes import Call, last_call, rows
from torch_hebb.nn.activations import Choice, winners_of
from torch_hebb.nn.layer import PlasticLayer

ACTIVE_PATTERNS = 128
"""A memory's activity is that of one step from its first so many patterns."""

MOST_VALUES = 500_000
"""Of a layer's answers, no more are kept than have this many inputs and states."""


@runtime_checkable
class Memory(Protocol):
    """A layer that is judged by the patterns that it was taught."""

    def stored_patterns(self) -> tuple[Tensor, Tensor]: ...

    def stability(self, patterns: Tensor, *, targets: Tensor | None = None) -> Tensor: ...


class Stabilities(NamedTuple):
    """The stabilities of some patterns.

    Attributes:
        values: γ, of shape ``(patterns, neurons)``.
        held: For each pattern, whether every neuron takes its state.
        margin: The κ toward which the layer's rule moves these values, or None.
        subject: What the patterns are.
    """

    values: Tensor
    held: Tensor
    margin: float | None
    subject: str

    def entries(self, name: str) -> Entries:
        """Yield the curves and the histogram."""
        yield f"stability/{name}/least", self.values.amin()
        yield f"stability/{name}/share_positive", self.values.sign().relu_().float().mean()
        yield f"stability/{name}/share_held", self.held.float().mean()
        yield f"stability/{name}/all", self.values


def margin_of(layer: PlasticLayer) -> float | None:
    """Return the stability that a layer's Hebbian rule aims for, within any chain of transforms."""
    rule = rules_in_force(layer).hebbian
    while rule is not None and len(rule.parts) == 1:
        (rule,) = rule.parts
    return getattr(rule, "margin", None)


def of_memory(layer: PlasticLayer) -> tuple[Stabilities, Tensor] | None:
    """Return the stabilities of a memory's patterns, and its states one step after some of them."""
    assert isinstance(layer, Memory)
    patterns, targets = layer.stored_patterns()
    if not len(patterns):  # as after loading; the user shows them by a forward pass
        if (call := last_call(layer)) is None:
            return None
        given = rows(call.pre, call.running)
        if not ((given == 1) | (given == layer.coding.value)).all():
            return None
        patterns = targets = given > 0
    to_themselves = np.array_equal(patterns.cpu(), targets.cpu())  # torch takes bools one by one
    values = layer.stability(patterns, targets=None if to_themselves else targets)

    def step_from(some: Tensor | slice) -> Tensor:
        return layer.activate(values[some] * (2 * targets[some].to(values) - 1)).float()

    least = values.amin(1)
    held = least > 0
    # At the threshold itself, and among winners, only the activation tells which neurons fire.
    unsure = (least == 0) | (layer.winner_share is not None)
    if unsure.any():
        held[unsure] = (firing(layer, step_from(unsure)) == targets[unsure]).all(1)
    stabilities = Stabilities(values.float(), held, margin_of(layer), "stored patterns")
    return stabilities, step_from(slice(ACTIVE_PATTERNS))


class Answers(NamedTuple):
    """What a layer got at one time, and which of its neurons fired."""

    pre: Tensor
    fired: Tensor
    running: Tensor | None

    @classmethod
    def of(cls, layer: PlasticLayer, calls: Sequence[Call]) -> Self:
        """Copy the newest of some calls."""
        pre, drive, post, batch, running = calls[0]
        if batch:
            most = max(MOST_VALUES * len(pre) // (pre.numel() + post.numel()), 1)
            pre, drive, post = pre[:most], drive[:most], post[:most]
            running = None if running is None else running[:most]
        if isinstance(layer.activation, Choice):  # its best answer, and not the one that it tried
            drive = rows(drive, running)
            return cls(pre.clone(), drive == drive.amax(1, keepdim=True), running)
        return cls(pre.clone(), firing(layer, rows(post, running)) > 0, running)

    def stabilities(self, layer: PlasticLayer) -> Stabilities | None:
        """Return the two-time stabilities of these answers under the layer's present weights.

        This is eq. 10 of Bedaux and van Leeuwen, *Biologically inspired learning in a layered
        neural net*. Where k neurons win, the threshold that decides lies between the k-th and the
        next.
        """
        winners = winners_of(layer.activation)
        if not len(self.fired) or winners == self.fired.shape[1]:
            return None
        drive = rows(layer.drive(self.pre.to(layer.weight)), self.running)
        fired = self.fired.to(drive.device)
        if winners is None:
            values, held = two_time_stability(fired, drive), ((drive > 0) == fired).all(1)
            return Stabilities(values, held, margin_of(layer), "earlier answers")
        threshold = drive.topk(winners + 1).values[:, -2:].mean(1, keepdim=True)
        if (above := getattr(layer.activation, "above", None)) is not None:
            threshold.clamp_(min=above)
        values = two_time_stability(fired, drive, threshold)
        return Stabilities(values, values.amin(1) >= 0, None, "earlier answers")


def is_outdated(layer: PlasticLayer, call: Call) -> bool:
    """Return whether the weights have changed the potentials since a call."""
    return not torch.equal(layer.drive(call.pre.to(layer.weight)), call.drive.to(layer.weight))
