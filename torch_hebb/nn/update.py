"""The first half of the one update path: from rules, activity and reward to checked terms."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_hebb._checks import check_finite
from torch_hebb.nn.reward import per_sample
from torch_hebb.rules.base import Activity, Factors, Rule

if TYPE_CHECKING:
    from torch_hebb.nn.layer import PlasticLayer

LARGEST_CHANGE = 1e12
"""A change beyond this counts as divergence, well before float32 would overflow."""


class DivergenceError(FloatingPointError):
    """An update was refused because the weights are on their way to infinity."""

    @classmethod
    def of(cls, rule: Rule, layer: "PlasticLayer") -> Self:
        """The error for ``rule`` running away in ``layer``."""
        return cls(
            f"the weights of {layer.label} are diverging under {rule!r}: rate={rule.rate:g} is too "
            "high for these inputs. Lower the rate, use smaller batches or reduction='mean', or "
            "set active_inputs to a sample's typical sum of squares. The update was not applied."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Update:
    """A checked update of one layer that has not been applied yet.

    Planning and applying are apart so that a network is refused as a whole, and so that changes
    can be summed over batches or processes, or held in an eligibility trace, in between.
    """

    layer: "PlasticLayer"
    terms: list[Factors]
    traces: dict[str, dict[str, Tensor]]
    samples: int

    def change(self) -> Tensor:
        """What the rules ask of each synapse, for :meth:`PlasticLayer.apply_change`."""
        return self.layer.synapses.change(self.terms)

    def keep_traces(self) -> None:
        """Advance the rules' own per-neuron state."""
        for slot, traces in self.traces.items():
            self.layer.traces(slot).write(traces)

    def apply(self) -> None:
        """Change the weights and advance the traces."""
        if self.terms:
            self.layer.apply_change(self.change())
        self.keep_traces()


@torch.no_grad()
def plan(layer: "PlasticLayer", gates: Mapping[str, float | Tensor], scale: float = 1.0) -> Update:
    """The sum of the layer's rules that ``gates`` names, each weighted by its gate.

    A gate is a number, or one number a sample.
    """
    layer.check_training()
    activity, batch_shape = layer.activity(), layer.remembered().shape
    samples = batch_shape.numel()
    # A shared weight changes by the mean over its positions, whatever the size of the image.
    positions = max(len(activity.post) // max(samples, 1), 1)
    scale /= positions * (max(samples, 1) if layer.reduction == "mean" else 1)
    divisor = layer.active_inputs.to(activity.post.dtype)

    terms, traces = [], {}
    with torch.autocast(divisor.device.type, enabled=False):
        for slot, gate in gates.items():
            if isinstance(gate, Tensor):
                gate = per_sample(gate, batch_shape).to(divisor).repeat_interleave(positions)
                gate = gate.unsqueeze(1)
            if (rule := layer.rules[slot]) is None or samples == 0:
                continue
            kept = layer.traces(slot).read()
            seen = dataclasses.replace(activity, traces=kept) if kept else activity
            if isinstance(gate, Tensor) or gate:
                rate = scale * rule.rate / (divisor if rule.scaled else torch.ones_like(divisor))
                asked = _weighted(rule, seen, gate * rate)
                _check_size(layer, rule, asked)
                terms += asked
            if advanced := rule.next_traces(seen):
                traces[slot] = {name: trace.clone() for name, trace in advanced.items()}
    return Update(layer, _merged(terms), traces, samples)


def _weighted(rule: Rule, activity: Activity, gain: Tensor) -> list[Factors]:
    """A rule's terms, each multiplied by ``gain``, which broadcasts to ``(samples, out)``."""
    factors, name = rule.factors(activity), f"{type(rule).__name__}.factors"
    post_shape, pre_shape = tuple(activity.post.shape), tuple(activity.pre.shape)
    terms = []
    for term in factors if isinstance(factors, Sequence) else [factors]:
        if not isinstance(term, Factors):
            raise TypeError(f"{name} must return Factors, got {type(term).__name__}")
        if (term.post.shape, term.pre.shape) != (post_shape, pre_shape):
            raise ValueError(
                f"{name} must give post the shape {post_shape} and pre the shape {pre_shape}, "
                f"got {tuple(term.post.shape)} and {tuple(term.pre.shape)}"
            )
        decay = None if term.decay is None else (term.decay * gain).expand(post_shape)
        terms.append(Factors(term.post * gain, term.pre.to(gain.dtype), decay, term.lateral))
    return terms


def _check_size(layer: "PlasticLayer", rule: Rule, terms: Sequence[Factors]) -> None:
    weight = layer.weight
    if weight.dtype == torch.float16:  # so narrow a range needs the exact result, not a bound
        size = float((layer.synapses.change(terms) + weight).abs().max())
        limit = torch.finfo(torch.float16).max / 4
    else:
        size, limit = sum(_upper_bound(term, weight) for term in terms), LARGEST_CHANGE
    if not size < limit:
        check_finite(f"the weights of {layer.label}", layer.synapses.conducting())
        check_finite(f"the input of {layer.label}", layer.remembered().pre)
        raise DivergenceError.of(rule, layer)


def _upper_bound(term: Factors, weight: Tensor) -> float:
    """On the change of any synapse, by Cauchy-Schwarz: far cheaper than looking at the change."""
    post = float(vector_norm(term.post))
    on_weight = 0.0 if term.lateral is None else post * float(vector_norm(term.lateral))
    if isinstance(term.decay, Tensor):
        on_weight += float(vector_norm(term.decay.sum(0)))
    return post * float(vector_norm(term.pre)) + (
        on_weight and on_weight * float(vector_norm(weight))
    )


def _merged(terms: Sequence[Factors]) -> list[Factors]:
    """Join plain terms that share their presynaptic factor, which saves a matrix product."""
    joined: list[Factors] = []
    for term in terms:
        last = joined[-1] if joined else None
        if last and last.pre is term.pre and last.lateral is term.lateral is term.decay is None:
            joined[-1] = dataclasses.replace(last, post=last.post + term.post)
        else:
            joined.append(term)
    return joined
