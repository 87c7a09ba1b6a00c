"""From an activity, rules and modulators to a change that is known not to diverge."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from torch_hebb._checks import check_finite
from torch_hebb.plasticity.signals import Modulator
from torch_hebb.rules.base import Activity, Factors, Rule
from torch_hebb.synapses.base import Synapses, full_precision
from torch_hebb.synapses.change import LARGEST_CHANGE, Change
from torch_hebb.synapses.write import DivergenceError

RuleTraces = Mapping[str, Tensor]


class Drive(NamedTuple):
    """A rule, with what multiplies it and with the per-neuron state that it left last time.

    The modulator is a number, a column with one number for each row of the activity, or a matrix
    with one for each row and neuron.
    """

    rule: Rule
    modulator: Modulator
    traces: RuleTraces | None = None


class _Request(NamedTuple):
    """One term of a rule, with the product of its rate and its modulator."""

    rule: Rule
    term: Factors
    gain: Modulator


def plan(
    synapses: Synapses,
    activity: Activity,
    drives: Mapping[str, Drive],
    *,
    active_inputs: Tensor,
    scale: float = 1.0,
) -> tuple[Change, dict[str, RuleTraces]]:
    """Work out Σ_drives scale · rate · modulator · rule(activity), and change nothing.

    Args:
        synapses: Those that are to change.
        activity: What their neurons did.
        drives: The rules to apply, under any names.
        active_inputs: What the rate of a scaled rule is divided by, for each neuron.
        scale: Multiplies every rate.

    Returns:
        The change, and under the same names the traces that the rules are to keep.

    Raises:
        DivergenceError: If the change is so large that the weights are running away.
    """
    requests, traces = [], {}
    with full_precision(active_inputs.device), torch.no_grad():
        for name, (rule, modulator, kept) in drives.items():
            seen = dataclasses.replace(activity, traces=kept) if kept else activity
            if isinstance(modulator, Tensor) or modulator:
                gain = modulator * (scale * rule.rate)
                requests += [_Request(rule, term, gain) for term in _factors(rule, seen)]
            if advanced := rule.next_traces(seen):
                traces[name] = {key: trace.clone() for key, trace in advanced.items()}
        change = Change(_weighted(requests, active_inputs))
        if change and not _excess(synapses, change) < 1:
            _refuse(synapses, activity, requests, active_inputs)
    return change, dict(traces)


def power_of(modulator: Modulator, samples: int) -> float:
    """Return the sum over the samples of a squared modulator, which may have many values each."""
    squared = modulator.square().mean().item() if isinstance(modulator, Tensor) else modulator**2
    return squared * samples


def _factors(rule: Rule, activity: Activity) -> Sequence[Factors]:
    """Return a rule's terms, or raise an error if it breaks its contract."""
    factors = rule.factors(activity)
    terms = (
        [factors] if isinstance(factors, Factors) or not isinstance(factors, Sequence) else factors
    )
    for term in terms:
        if not isinstance(term, Factors):
            raise TypeError(
                f"{type(rule).__name__}.factors must return Factors, got {type(term).__name__}"
            )
        if term.post.shape != activity.post.shape or term.pre.shape != activity.pre.shape:
            raise ValueError(
                f"{type(rule).__name__}.factors must give post the shape "
                f"{tuple(activity.post.shape)} and pre the shape {tuple(activity.pre.shape)}, got "
                f"{tuple(term.post.shape)} and {tuple(term.pre.shape)}"
            )
    return terms


def _weighted(requests: Sequence[_Request], divisor: Tensor) -> list[Factors]:
    """Multiply the terms by their gains. Joining those with one ``pre`` saves a matrix product."""
    groups: list[list[_Request]] = []
    for request in requests:
        if groups and _joins(groups[-1][0], request):
            groups[-1].append(request)
        else:
            groups.append([request])

    terms, dtype = [], divisor.dtype
    for (rule, term, gain), *others in groups:
        post = as_type(term.post, dtype) * gain
        for _, other, share in others:
            if isinstance(share, Tensor):
                post.addcmul_(as_type(other.post, dtype), share)
            else:
                post.add_(other.post, alpha=share)
        if rule.scaled:
            post.div_(divisor)
        decay = None
        if term.decay is not None:
            rate = gain / (divisor if rule.scaled else torch.ones_like(divisor))
            decay = (term.decay * rate).expand(post.shape)
        terms.append(Factors(post, as_type(term.pre, dtype), decay, term.lateral, term.bias))
    return terms


def as_type(values: Tensor, dtype: torch.dtype) -> Tensor:
    """``values.to(dtype)``, without the cost of a call when there is nothing to convert."""
    return values if values.dtype == dtype else values.to(dtype)


def _joins(first: _Request, other: _Request) -> bool:
    return (
        first.term.pre is other.term.pre
        and first.term.bias is other.term.bias
        and first.rule.scaled == other.rule.scaled
        and first.term.lateral is other.term.lateral is other.term.decay is None
    )


def _excess(synapses: Synapses, change: Change) -> float:
    """Return the size of a change, as a share of what counts as divergence."""
    if synapses.weight.dtype != torch.float16:
        return change.size(synapses) / LARGEST_CHANGE
    # So narrow a range needs the exact result, not a bound.
    size = (change.total(synapses) + synapses.conducting()).abs().max().item()
    return size / (torch.finfo(torch.float16).max / 4)


def _refuse(
    synapses: Synapses, activity: Activity, requests: Sequence[_Request], divisor: Tensor
) -> NoReturn:
    """Name the cause of an excessive change: bad numbers, or the rule that asks for most."""
    check_finite(f"the weights of {synapses.label}", synapses.conducting())
    check_finite(f"the input of {synapses.label}", activity.pre)

    def size(request: _Request) -> float:
        excess = _excess(synapses, Change(_weighted([request], divisor)))
        return math.inf if math.isnan(excess) else excess

    raise DivergenceError.of(max(requests, key=size).rule, synapses)
