"""From the record of a call and its modulators to an update. Nothing here changes anything."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn, Protocol

import torch
from torch import Tensor

from torch_hebb._checks import check_finite
from torch_hebb.plasticity.credit import Credit
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.moments import measure
from torch_hebb.plasticity.record import Record
from torch_hebb.plasticity.rules import SIGNAL, Leaf, Rules
from torch_hebb.plasticity.signals import Modulator, Signal, power_of
from torch_hebb.plasticity.update import Plastic, Update, excess
from torch_hebb.rules.base import Activity, Factors, Rule
from torch_hebb.rules.transform import State
from torch_hebb.synapses.base import as_type, full_precision
from torch_hebb.synapses.request import Request, Term
from torch_hebb.synapses.write import DivergenceError

Rows = Sequence[tuple[Leaf, Modulator]]
"""Leaves with their modulators. Each is a number, a column with one for each row of the activity,
or a matrix with one for each row and neuron."""


class Layer(Plastic, Protocol):
    """What planning needs of a layer."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def tensor(self, name: str) -> Tensor: ...

    def activity_in(self, record: Record, *, gated: bool = False) -> Activity: ...

    def credit_of(
        self,
        record: Record,
        modulator: Tensor,
        rule: Rule,
        scale: Modulator,
        power: Modulator | None,
    ) -> Request | Credit: ...


class _Asked(NamedTuple):
    """One term of a rule, with the two factors that multiply it."""

    leaf: Leaf
    term: Factors
    modulator: Modulator
    rate: Modulator


def rows_for(leaves: Sequence[Leaf], signal: Signal, layout: Layout, neurons: int) -> Rows:
    """Return what a global signal gives to each of some leaves, and leave out those it does not."""
    if signal.signed:
        chosen = [leaf for leaf in leaves if leaf.slot == signal.slot]
        return [(leaf, layout.per_row(signal.value, neurons)) for leaf in chosen]
    hebbian = [leaf for leaf in leaves if leaf.slot == "hebbian"]
    if hebbian and all(leaf.unsupervised for leaf in hebbian):
        return [(leaf, 1.0) for leaf in hebbian]
    if hebbian and all(leaf.unsupervised or leaf.deferred for leaf in hebbian):
        leaves = hebbian  # a reward of 0 is then no punishment
    reward = layout.per_row(signal.share() if leaves else signal.value)
    if isinstance(reward, Tensor) and not reward.is_floating_point():
        reward = reward.float()
    rows = [(leaf, 1.0 if leaf.unsupervised else reward) for leaf in hebbian]
    return rows + [(leaf, 1 - reward) for leaf in leaves[len(hebbian) :]]


def plan(
    layer: Layer,
    record: Record,
    rules: Rules,
    rows: Rows,
    scale: float,
    *,
    power: Modulator | None = None,
    weights: Tensor | None = None,
    traces: Mapping[str, State] | None = None,
) -> Update:
    """Work out Σ_leaves scale · rate · modulator · factors(activity) for one call of a layer.

    Args:
        layer: The layer.
        record: The record of the call.
        rules: The rules that the layer learns by.
        rows: Those of their leaves that take part, with their modulators.
        scale: Multiplies every rate.
        power: The sum over the samples of the squared global signal, for the moments. By default
            the modulator's mean square stands for the global signal's.
        weights: A column that says how much each row counts. By default padding counts 0.
        traces: The rules' traces, if an earlier call of the same pass has moved them on.
    """
    layout = record.layout
    update = Update(layer, rules, {}, layout)
    if not (rows and layout.shape.numel()):
        return update
    gated = all(leaf.rule.gated for leaf, _ in rows)
    activity = layer.activity_in(record, gated=gated)
    gain, running = scale * reduction_of(layer, layout), layout.running_rows(activity.post)
    if (weights := running if weights is None else weights) is not None:
        activity = dataclasses.replace(activity, weights=weights)
    asked, moments = list[_Asked](), {}
    with full_precision(activity.post.device), torch.no_grad():
        for leaf, modulator in rows:
            rule, seen = leaf.rule, activity
            if leaf.deferred:
                update.states[SIGNAL], modulator = _deferred(rule, modulator, activity), 1.0
            if isinstance(modulator, Tensor):
                modulator = as_type(modulator, activity.post.dtype).to(activity.post.device)
            if running is not None:
                modulator = modulator * running
            if rule.ordered:
                layout.warn_if_ambiguous(f"{type(rule).__name__} reads the first of them as time")
            if rule.keeps_traces:
                if kept := (traces or {}).get(leaf.key) or layer.states.get(leaf.key):
                    seen = dataclasses.replace(activity, traces=kept)
                if advanced := rule.next_traces(seen):
                    update.states[leaf.key] = {key: each.clone() for key, each in advanced.items()}
            if isinstance(modulator, Tensor) or modulator or leaf.transformed:
                # A gated rule sums over a convolution's positions, as the gradient does. Any other
                # takes their mean, so that its rate suits images of any size.
                rate = gain * rule.rate / (1 if rule.gated else math.prod(layout.positions))
                asked += [_Asked(leaf, term, modulator, rate) for term in terms_of(rule, seen)]
            if leaf.measures:
                own = power_of(modulator, layout.shape.numel()) if power is None else power
                moments[leaf.branch] = measure(activity.pre, own, gain, running)
        divisor = as_type(layer.tensor("active_inputs"), activity.post.dtype)
        for branch in dict.fromkeys(each.leaf.branch for each in asked):
            terms = _weighted([each for each in asked if each.leaf.branch == branch], divisor)
            update.requests[branch] = Request(terms, moments=moments.get(branch))
    update.blame = partial(_blame, layer, asked, divisor)
    return update


def plan_credit(
    layer: Layer, record: Record, rules: Rules, modulator: Tensor, scale: float, power: Modulator
) -> Update:
    """Do the same for the gated leaves, given a modulator shaped like the record's drive."""
    layout, leaves = record.layout, rules.gated
    if modulator.numel() and all(leaf.rule.passes_input and not leaf.deferred for leaf in leaves):
        update, gain = Update(layer, rules, {}, layout), scale * reduction_of(layer, layout)
        for leaf in leaves:
            wanted = power if leaf.measures else None
            update.add(leaf.branch, layer.credit_of(record, modulator, leaf.rule, gain, wanted))
        return update
    rows = layout.rows(modulator, layer.tensor("weight"))
    return plan(layer, record, rules, [(leaf, rows) for leaf in leaves], scale, power=power)


def reduction_of(layer: Plastic, layout: Layout) -> Modulator:
    """Return the factor that turns a sum over the samples into the layer's reduction."""
    if layer.reduction == "sum":
        return 1.0
    return 1 / (layout.shape.numel() if layout.running is None else layout.running.sum())


def _deferred(rule: Rule, signal: Modulator, activity: Activity) -> State:
    """Return what a transform that is ``modulated`` is shown of an update."""
    if isinstance(signal, Tensor) and signal.unique().numel() > 1:
        raise ValueError(
            "a transform such as Eligibility has one trace in each synapse, and takes one signal "
            "for the whole batch; for one signal a sample, use the rule alone with th.modulate, "
            "or with th.EligibilityTraces"
        )
    if (dt := activity.dt or getattr(rule, "dt", None)) is None:
        raise ValueError(
            f"a transform such as Eligibility needs the length of a step; put the layer in a "
            f"Circuit, or give {type(rule).__name__} a field dt"
        )
    value = float(signal.flatten()[0]) if isinstance(signal, Tensor) else signal
    shown = {"signal": value, "seconds": dt * len(activity.post) / activity.streams}
    return {name: activity.post.new_tensor(each) for name, each in shown.items()}


def terms_of(rule: Rule, activity: Activity) -> list[Factors]:
    """Return a rule's terms in their full shapes, or raise an error if it breaks its contract."""
    factors = rule.factors(activity)
    terms: list[Any] = list(factors) if isinstance(factors, list | tuple) else [factors]
    for place, term in enumerate(terms):
        if not isinstance(term, Factors):
            raise TypeError(
                f"{type(rule).__name__}.factors must return Factors, got {type(term).__name__}"
            )
        post = _expanded(rule, "post", term.post, activity.post)
        pre = _expanded(rule, "pre", term.pre, activity.pre)
        if post is not term.post or pre is not term.pre:
            terms[place] = dataclasses.replace(term, post=post, pre=pre)
    return terms


def _expanded(rule: Rule, name: str, factor: Tensor | float, like: Tensor) -> Tensor:
    if isinstance(factor, int | float):
        return like.new_full((), factor).expand(like.shape)
    if isinstance(factor, Tensor):
        if factor.shape == like.shape:
            return factor
        # A vector could mean one value for each sample or for each neuron, and so is refused.
        fits = all(size in (1, full) for size, full in zip(factor.shape, like.shape, strict=False))
        if fits and factor.ndim in (0, like.ndim):
            return factor.expand(like.shape)
    raise ValueError(
        f"{type(rule).__name__}.factors must give {name} the shape {tuple(like.shape)}, or a "
        f"number, got {tuple(factor.shape) if isinstance(factor, Tensor) else repr(factor)}"
    )


def _weighted(asked: Sequence[_Asked], divisor: Tensor) -> list[Term]:
    """Multiply the terms by their gains. Joining those with one ``pre`` saves a matrix product."""
    groups: list[list[_Asked]] = []
    for each in asked:
        if groups and _joins(groups[-1][0], each):
            groups[-1].append(each)
        else:
            groups.append([each])

    def tensor(factor: Tensor | float) -> Tensor:
        assert isinstance(factor, Tensor)
        return as_type(factor, divisor.dtype)

    terms = []
    for (leaf, term, modulator, rate), *others in groups:
        post = tensor(term.post) * (gain := modulator * rate)
        for _, other, share, rate in others:
            share, rate = (share * rate, 1.0) if isinstance(rate, Tensor) else (share, rate)
            if isinstance(share, Tensor):
                post.addcmul_(tensor(other.post), share, value=rate)
            else:
                post.add_(other.post, alpha=share * rate)
        if leaf.rule.scaled:
            post.div_(divisor)
        decay = None
        if term.decay is not None:
            rate = gain / (divisor if leaf.rule.scaled else torch.ones_like(divisor))
            decay = (term.decay * rate).expand(post.shape)
        terms.append(Term(post, tensor(term.pre), decay, term.lateral, term.bias))
    return terms


def _joins(first: _Asked, other: _Asked) -> bool:
    return (
        first.term.pre is other.term.pre
        and first.term.bias is other.term.bias
        and first.leaf.rule.scaled == other.leaf.rule.scaled
        and first.term.lateral is first.term.decay is other.term.lateral is other.term.decay is None
    )


def _blame(layer: Plastic, asked: Sequence[_Asked], divisor: Tensor) -> NoReturn:
    """Name the cause of an excessive change: bad numbers, or the rule that asks for most."""
    synapses = layer.synapses
    requests = [Request(_weighted([each], divisor)) for each in asked]
    for request in requests:
        check_finite(f"the input of {synapses.label}", request.terms[0].pre)
    sizes = [excess(synapses, request) for request in requests]
    sizes = [math.inf if math.isnan(size) else size for size in sizes]
    raise DivergenceError.of(asked[sizes.index(max(sizes))].leaf.rule, synapses)
