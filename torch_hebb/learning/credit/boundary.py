"""What crosses between the caller and a recorded pass: arguments, writes and true gradients."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function

from torch_hebb.learning.credit.snapshot import exchange
from torch_hebb.learning.credit.tape import TRANSFORMED
from torch_hebb.synapses import bitwise


@contextmanager
def lent(arguments: list[Any], *, differentiable: bool) -> Iterator[dict[Tensor, Tensor]]:
    """Let a pass work on copies of its arguments, to which the caller may write before the reward.

    What the pass writes to them, or into their dicts and lists, reaches the caller when it is over.

    Yields:
        Each argument that a gradient may be asked for, by the leaf that stands for it.
    """
    leaves: dict[Tensor, Tensor] = {}
    copies: dict[int, Tensor] = {}  # so that `query is key` stays true
    originals: dict[int, tuple[Tensor, int]] = {}

    def lend(values: Tensor) -> Tensor:
        if isinstance(values, nn.Parameter):  # a weight stays one
            return values
        if bitwise.is_wrapped(values) or bitwise.has_tangent(values):
            raise RuntimeError(TRANSFORMED)
        if id(values) not in copies:
            copy = values.detach().clone()
            if differentiable and values.requires_grad:
                leaves[copy.requires_grad_()] = values
                copy = copy.clone()
            copies[id(values)], originals[id(copy)] = copy, (values, copy._version)
        return copies[id(values)]

    def hand_back(values: Tensor) -> Tensor:
        if id(values) not in originals:
            return values if values.grad_fn is None else values.detach().clone()
        original, version = originals[id(values)]
        if values._version != version and not original.requires_grad:
            with torch.inference_mode(original.is_inference()):
                original.copy_(values.detach())
        return original

    try:
        exchange(arguments, lend)
        yield leaves
    finally:
        exchange(arguments, hand_back)


class _Bridge(Function):
    """An output that passes a user's backward pass on, and leaves the tape's graph intact."""

    @staticmethod
    def forward(ctx: Any, inner: tuple[Tensor, list[Tensor]], *outer: Tensor) -> Tensor:
        ctx.inner = inner
        return inner[0].detach().clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        output, leaves = ctx.inner
        return None, *torch.autograd.grad(
            output, leaves, gradient, retain_graph=True, allow_unused=True
        )


def bridged(leaves: list[Tensor], outer: list[Tensor], output: Tensor) -> Tensor:
    """Return a copy of an output, whose gradient goes to ``outer`` as if those were the leaves."""
    return _Bridge.apply((output, leaves), *outer) if output.requires_grad else output.clone()
