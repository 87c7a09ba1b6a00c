"""The first half of the one update path: from rules, activity and reward to checked terms."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, NoReturn, Self

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_hebb._checks import check_finite
from torch_hebb.plasticity.signals import per_sample
from torch_hebb.rules.base import Activity, Factors, Rule
from torch_hebb.synapses.base import full_precision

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
        layer = self.layer
        if self.terms and layer.noise:
            layer.apply_change(self.change())
        elif self.terms:
            layer.check_training()
            with torch.no_grad():
                layer.synapses.learn(self.terms, layer.bounds)
        self.keep_traces()


class _Request(NamedTuple):
    """A rule's term, and what multiplies it: a number, or a column with one number a sample."""

    rule: Rule
    term: Factors
    gain: float | Tensor


@torch.no_grad()
def plan(layer: "PlasticLayer", gates: Mapping[str, float | Tensor], scale: float = 1.0) -> Update:
    """The sum of the layer's rules that ``gates`` names, each weighted by its gate.

    A gate is a number, or one number a sample.
    """
    layer.check_training()
    activity, batch_shape = layer.activity(), layer.remembered().shape
    samples, rules = batch_shape.numel(), layer.rules
    # A shared weight changes by the mean over its positions, whatever the size of the image.
    positions = max(activity.post.shape[0] // max(samples, 1), 1)
    scale /= positions * (max(samples, 1) if layer.reduction == "mean" else 1)
    divisor = layer.active_inputs.to(activity.post.dtype)

    requests, traces = [], {}
    with full_precision(divisor.device):
        for slot, gate in gates.items():
            if isinstance(gate, Tensor):
                gate = per_sample(gate, batch_shape).to(divisor).unsqueeze(1)
                gate = gate if positions == 1 else gate.repeat_interleave(positions, 0)
            if (rule := rules[slot]) is None or samples == 0:
                continue
            kept = layer.traces(slot).read() if rule.keeps_traces else None
            seen = dataclasses.replace(activity, traces=kept) if kept else activity
            if isinstance(gate, Tensor) or gate:
                gain = gate * (scale * rule.rate)
                requests += [_Request(rule, term, gain) for term in _factors(rule, seen)]
            if advanced := rule.next_traces(seen):
                traces[slot] = {name: trace.clone() for name, trace in advanced.items()}
        terms = _weighted(requests, divisor)
        if terms and not _excess(layer, terms) < 1:
            _refuse(layer, requests, divisor)
    return Update(layer, terms, traces, samples)


def _factors(rule: Rule, activity: Activity) -> Sequence[Factors]:
    """A rule's terms, or an error if it breaks its contract."""
    factors, name = rule.factors(activity), type(rule).__name__
    terms = factors if isinstance(factors, Sequence) else [factors]
    for term in terms:
        if not isinstance(term, Factors):
            raise TypeError(f"{name}.factors must return Factors, got {type(term).__name__}")
        if (term.post.shape, term.pre.shape) != (activity.post.shape, activity.pre.shape):
            raise ValueError(
                f"{name}.factors must give post the shape {tuple(activity.post.shape)} and pre "
                f"the shape {tuple(activity.pre.shape)}, got {tuple(term.post.shape)} and "
                f"{tuple(term.pre.shape)}"
            )
    return terms


def _weighted(requests: Sequence[_Request], divisor: Tensor) -> list[Factors]:
    """The terms times their rates. Joining those with one ``pre`` saves a matrix product."""
    groups: list[list[_Request]] = []
    for request in requests:
        if groups and _joins(groups[-1][0], request):
            groups[-1].append(request)
        else:
            groups.append([request])

    terms, dtype = [], divisor.dtype
    for (rule, term, gain), *others in groups:
        post = term.post.to(dtype) * gain
        for _, other, share in others:
            if isinstance(share, Tensor):
                post.addcmul_(other.post.to(dtype), share)
            else:
                post.add_(other.post, alpha=share)
        if rule.scaled:
            post.div_(divisor)
        decay = None
        if term.decay is not None:
            rate = gain / (divisor if rule.scaled else torch.ones_like(divisor))
            decay = (term.decay * rate).expand(post.shape)
        terms.append(Factors(post, term.pre.to(dtype), decay, term.lateral))
    return terms


def _joins(first: _Request, other: _Request) -> bool:
    return (
        first.term.pre is other.term.pre
        and first.rule.scaled == other.rule.scaled
        and first.term.lateral is other.term.lateral is other.term.decay is None
    )


def _excess(layer: "PlasticLayer", terms: Sequence[Factors]) -> float:
    """The size of the update, as a share of what counts as divergence."""
    weight = layer.weight
    if weight.dtype == torch.float16:  # so narrow a range needs the exact result, not a bound
        size = float((layer.synapses.change(terms) + layer.synapses.conducting()).abs().max())
        return size / (torch.finfo(torch.float16).max / 4)
    return sum(_upper_bound(term, layer) for term in terms) / LARGEST_CHANGE


def _upper_bound(term: Factors, layer: "PlasticLayer") -> float:
    """On the change of any synapse, by Cauchy-Schwarz: far cheaper than looking at the change."""
    post = float(vector_norm(term.post))
    on_weight = 0.0 if term.lateral is None else post * float(vector_norm(term.lateral))
    if isinstance(term.decay, Tensor):
        on_weight += float(vector_norm(term.decay.sum(0)))
    if on_weight:
        weight = float(vector_norm(layer.weight))
        # What was written to absent synapses is no reason to refuse.
        sound = on_weight * weight < LARGEST_CHANGE
        on_weight *= weight if sound else float(vector_norm(layer.synapses.conducting()))
    return post * float(vector_norm(term.pre)) + on_weight


def _refuse(layer: "PlasticLayer", requests: Sequence[_Request], divisor: Tensor) -> NoReturn:
    """Name the cause of an excessive update: bad numbers, or the rule that asks for most."""
    check_finite(f"the weights of {layer.label}", layer.synapses.conducting())
    check_finite(f"the input of {layer.label}", layer.remembered().pre)
    sizes = torch.tensor([_excess(layer, _weighted([each], divisor)) for each in requests])
    raise DivergenceError.of(requests[int(sizes.argmax())].rule, layer)
