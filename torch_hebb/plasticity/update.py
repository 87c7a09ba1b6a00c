"""An update between its planning and its write, where it can be summed or held in a trace."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from torch import Tensor

from torch_hebb.plasticity.compiled import try_normalizing
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.normalization import normalize
from torch_hebb.plasticity.plan import RuleTraces
from torch_hebb.rules.base import Factors, Rule
from torch_hebb.synapses.base import Synapses
from torch_hebb.synapses.change import Change
from torch_hebb.synapses.write import DivergenceError, check_change, write

__all__ = ["DivergenceError", "Update", "apply_updates"]

NORMALIZER = "normalizer"
"""The name under which a layer keeps the running means of a normalized rule."""


class TraceStore(Protocol):
    def read(self) -> dict[str, Tensor]: ...

    def write(self, traces: RuleTraces) -> None: ...


class Plastic(Protocol):
    """What an update needs of the layer that it is for."""

    hebbian: Rule | None

    def check_training(self) -> None: ...

    def traces(self, slot: str) -> TraceStore: ...

    @property
    def synapses(self) -> Synapses: ...


@dataclass(eq=False)
class Update:
    """A change of one layer that has not been applied yet.

    Planning and applying are apart so that a network is refused as a whole, and so that changes
    can be summed over batches or processes, or held in an eligibility trace, in between.

    Attributes:
        layer: The layer that is to change.
        planned: The change.
        layout: The batch that it came from.
        traces: The per-neuron state that each rule is to keep, by the rule's slot.
    """

    layer: Plastic
    planned: Change
    layout: Layout = field(default_factory=Layout)
    traces: Mapping[str, RuleTraces] = field(default_factory=dict)

    @property
    def terms(self) -> Sequence[Factors]:
        """The rules' factors, multiplied by their rates and modulators."""
        return self.planned.terms

    @property
    def samples(self) -> int:
        """The number of samples in the batch."""
        return self.layout.shape.numel()

    def change(self) -> Tensor:
        """Return what the rules ask of each synapse, before costs, noise and bounds."""
        return self.planned.total(self.layer.synapses)

    def keep_traces(self) -> None:
        """Advance the rules' own per-neuron state."""
        for slot, traces in self.traces.items():
            self.layer.traces(slot).write(traces)

    def apply(self) -> None:
        """Change the weights and advance the rules' traces."""
        apply_updates([self])


def apply_updates(updates: Sequence[Update]) -> None:
    """Apply the updates of several layers. If any of them is refused, none is applied."""
    checked = [_checked(update) for update in updates]
    for update, (write_change, running_means) in zip(updates, checked, strict=True):
        write_change()
        update.keep_traces()
        if running_means is not None:
            update.layer.traces(NORMALIZER).write(running_means)


def _checked(update: Update) -> tuple[Callable[[], None], RuleTraces | None]:
    """Return the call that writes an update, and the running means that go with it."""
    layer, change, running_means = update.layer, update.planned, None
    synapses, rule = layer.synapses, layer.hebbian
    if not change:
        return lambda: None, None
    layer.check_training()
    if rule is not None and change.moments is not None and (settings := rule.normalization):
        kept = layer.traces(NORMALIZER).read()
        if rule.limit is None and (fast := try_normalizing(synapses, change, settings, kept)):
            return fast[0].write, fast[1]
        change, running_means = normalize(synapses, change, settings, kept)
        if not all(mean.sum().isfinite() for mean in running_means.values()):
            raise DivergenceError.of(rule, synapses)
    check_change(synapses, change)
    if rule is not None and rule.limit is not None and change:
        summed = change.summed(synapses)
        change = Change(values=summed.total(synapses).clamp(-rule.limit, rule.limit))
        change.bias = None if summed.bias is None else summed.bias.clamp(-rule.limit, rule.limit)
    return partial(write, synapses, change), running_means
