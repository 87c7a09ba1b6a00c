"""The write: how a checked change reaches the weights, for a rule, a trace or a solver.

The compiled loops repeat it for the few options that they name, and are tested against it.
"""

import math
import warnings
from typing import Protocol, Self

import torch
from torch import Tensor

from torch_hebb.rules.base import Rule
from torch_hebb.synapses import bitwise
from torch_hebb.synapses.base import Synapses, without_gradients
from torch_hebb.synapses.dense import DenseSynapses
from torch_hebb.synapses.request import LARGEST_CHANGE, Request, Term


class Labelled(Protocol):
    @property
    def label(self) -> str: ...


class Bounded(Protocol):
    def bound(self, weights: Tensor) -> Tensor: ...


class DivergenceError(FloatingPointError):
    """An update was refused because the weights would not have stayed finite."""

    @classmethod
    def of(cls, rule: Rule, layer: Labelled) -> Self:
        """Return the error for ``rule`` running away in ``layer``."""
        return cls(
            f"the weights of {layer.label} are diverging under {rule!r}: rate={rule.rate:g} is too "
            "high for these inputs. Lower the rate, use smaller batches or reduction='mean', or "
            "set active_inputs to a sample's typical sum of squares. The update was not applied."
        )


def size_of(synapses: Synapses, change: Bounded) -> Tensor | float:
    """Return a bound on how far a change moves any weight, or NaN. It stays on its device."""
    if synapses.weight.dtype == torch.float16:  # so narrow a range needs the exact result
        return math.inf
    size = change.bound(synapses.weight)
    if synapses.cost is None or not synapses.cost.numel():
        return size
    return size / synapses.cost.min().clamp(max=1)


def check_change(synapses: Synapses, change: Request) -> None:
    """Refuse a change that would leave a weight or a threshold NaN or infinite."""
    weight = synapses.weight
    if change.values is not None and change.values.shape != weight.shape:
        raise ValueError(
            f"a change must have the shape {tuple(weight.shape)} of the weight of "
            f"{synapses.label}, got {tuple(change.values.shape)}"
        )
    if size_of(synapses, change) < LARGEST_CHANGE:
        return  # the bound clears nearly every call, so only a suspect change is worked out

    summed = change.summed(synapses)
    total = summed.total(synapses)
    moved = weight + (total if synapses.cost is None else total / synapses.cost)
    moved = synapses.confine(moved).where(total.isfinite(), torch.nan)
    count = int((synapses.movable() & ~moved.to(weight.dtype).isfinite()).sum())
    if summed.bias is not None:
        count += int((~summed.bias.to(weight.dtype).isfinite()).sum())
    if count:
        raise DivergenceError(
            f"this change would make {count} weights of {synapses.label} NaN or infinite in "
            f"{weight.dtype}; check the signal and the change, or lower the rate. The update was "
            "not applied."
        )


def write(synapses: Synapses, change: Request) -> None:
    """Check a change, and move the plastic synapses by it, with costs, noise, signs and bounds."""
    if change:
        check_change(synapses, change)
        move(synapses, change)


def move(synapses: Synapses, change: Request) -> None:
    """Do what :func:`write` does, for a change that has been checked."""
    with without_gradients(synapses):
        if _is_separable(synapses, change):
            _write_in_parts(synapses, change)
        else:
            _write_at_once(synapses, change)


def _write_in_parts(synapses: Synapses, change: Request) -> None:
    for neurons, part in synapses.parts():
        share = change if part is synapses else Request([_of(neurons, k) for k in change.terms])
        if _adds_in_place(part, share):
            _add_in_place(part, share)
        else:
            _write_at_once(part, share)


def _write_at_once(synapses: Synapses, change: Request) -> None:
    given, intended = change.values, None
    change = change.summed(synapses) if change.terms else change
    if change.mean_input is not None and synapses.alters_changes:
        total = bitwise.masked(change.total(synapses), synapses.movable())
        intended = _mean_potential(synapses, total.add_(synapses.conducting()), change.mean_input)
    if change.values is not None and _adds_in_place(synapses, change):
        _add_in_place(synapses, change)
    else:
        total = change.total(synapses)
        dtype = torch.promote_types(total.dtype, synapses.weight.dtype)
        _assign(synapses, total.to(dtype, copy=total is given))
    if change.bias is not None and synapses.threshold is not None:
        synapses.threshold.sub_(change.bias)
        if intended is not None and change.mean_input is not None:
            reached = _mean_potential(synapses, synapses.conducting(), change.mean_input)
            synapses.threshold.add_(reached - intended)


def _mean_potential(synapses: Synapses, weights: Tensor, mean_input: Tensor) -> Tensor:
    inputs = synapses.broadcast_inputs(mean_input)
    return synapses.neuron_sums(weights * inputs)


def _assign(synapses: Synapses, change: Tensor) -> None:
    """Apply every constraint to ``change``, which is used up, and assign the result."""
    weight = synapses.weight
    if synapses.noise:  # Bedaux and van Leeuwen, eqs. 42 and 43
        generator = synapses.generator and synapses.generator()
        change.mul_(change.new_empty(change.shape).normal_(1, synapses.noise, generator=generator))
    if synapses.cost is not None:
        change.div_(synapses.cost)
    if change.dtype != weight.dtype:
        moved = _rounded(synapses, synapses.confine(change.add_(weight)))
        bitwise.assign(weight, moved, synapses.plastic)
    elif bitwise.vectorised(weight) and bitwise.everywhere(synapses.plastic):
        synapses.confine(weight.add_(change))
    else:
        bitwise.assign(weight, synapses.confine(change.add_(weight)), synapses.plastic)
    if isinstance(synapses, DenseSynapses):
        bitwise.clear(weight, synapses.mask)


def _rounded(synapses: Synapses, moved: Tensor) -> Tensor:
    """Convert new weights to the stored type, and warn if that loses most of their change."""
    weight = synapses.weight
    rounded = moved.to(weight.dtype)
    if weight.dtype.itemsize < 4:
        asked = (moved - weight).abs_().where(synapses.movable(), 0)
        if asked.where(rounded == weight, 0).sum() > asked.sum() / 2:
            warnings.warn(
                f"most of a change of {synapses.label} was too small for its {weight.dtype} "
                "weights, and was lost in rounding; keep the weights in float32, and use "
                "torch.autocast for speed",
                RuntimeWarning,
                stacklevel=2,
            )
    return rounded


def _is_separable(synapses: Synapses, change: Request) -> bool:
    """Return whether a layer is large enough to be written in parts, and the change allows it."""
    return (
        synapses.weight.numel() >= bitwise.FEW
        and not synapses.noise  # its draws would depend on the parts
        and change.values is change.decay is change.bias is None
        and all(term.lateral is term.bias is None and term.pre.ndim == 2 for term in change.terms)
    )


def _of(neurons: slice, term: Term) -> Term:
    decay = None if term.decay is None else term.decay[:, neurons]
    return Term(term.post[:, neurons], term.pre, decay)


def _adds_in_place(synapses: Synapses, change: Request) -> bool:
    weight = synapses.weight
    return (
        isinstance(synapses, DenseSynapses)
        and not synapses.noise
        and synapses.cost is None
        and synapses.groups == 1
        and bitwise.vectorised(weight)
        and weight.is_contiguous()
        and all(term.post.dtype == weight.dtype for term in change.terms)
        and (change.values is None or change.values.dtype == weight.dtype)
        and bitwise.covers(synapses.plastic, synapses.mask)
    )


def _add_in_place(synapses: Synapses, change: Request) -> None:
    """Add the product straight into the weights, and then clear the absent synapses again."""
    assert isinstance(synapses, DenseSynapses)
    weight, terms = synapses.weight.flatten(1), change.terms
    if change.decay is not None:
        weight.addcmul_(weight, change.decay.unsqueeze(1), value=-1)
    if change.values is not None:
        weight.add_(change.values.flatten(1))
    if decays := [term.decay.sum(0) for term in terms if term.decay is not None]:
        weight.addcmul_(weight, torch.stack(decays).sum(0).unsqueeze(1), value=-1)
    for term in terms:
        weight.addmm_(term.post.T, term.pre)
    bitwise.clear(synapses.confine(synapses.weight), synapses.mask)
