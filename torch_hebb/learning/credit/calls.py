"""One call of a module with synapses: how credit reaches them, and how it passes through them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor, nn

from torch_hebb.learning.credit.slopes import through
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.plan import plan, plan_credit
from torch_hebb.plasticity.record import Record
from torch_hebb.plasticity.rules import Leaf, Rules
from torch_hebb.plasticity.signals import Modulator
from torch_hebb.plasticity.update import Update


class Teaching(NamedTuple):
    """What a layer gets besides its own modulator.

    Attributes:
        rules: The rules that it learns by.
        scale: What multiplies their rates.
        error: δ, the global signal, with one value for each sample of the network's output.
        power: Σ δ².
        weights: How much each sample counts, or None if all count 1.
        trials: The shapes of the batches that went through a recurrent layer.
    """

    rules: Rules
    scale: float
    error: Tensor
    power: Modulator
    weights: Tensor | None
    trials: Sequence[tuple[int, ...]]


def credited(layer: PlasticLayer, rules: Rules, *, recurrent: bool) -> list[Leaf]:
    """Return the leaves that learn from the answer. The others take the signal as it comes."""
    if rules.reads_activity:
        flag = "exploratory" if recurrent else "corrective" if len(layer.shape) == 2 else "gated"
        hebbian = (leaf for leaf in rules.leaves if leaf.slot == "hebbian")
        leaves = [leaf for leaf in hebbian if leaf.rule.gated or getattr(leaf.rule, flag)]
    else:
        leaves = rules.gated
    return leaves if leaves and layer.any_plastic else []


class Call:
    """One call of a plastic layer in a forward pass.

    Attributes:
        module: The layer, or the :class:`DilutedRNN`.
        layer: The layer whose synapses its input arrives by.
        record: Its input ``pre``, its ``drive`` with the neurons last, and its output ``post``.
        learns: Whether any of its synapses learn from credit.
        recurrent: Whether it is a :class:`DilutedRNN`'s, whose samples are ``(batch, time)``.
    """

    module: nn.Module
    recurrent = False

    def __init__(self, layer: PlasticLayer, record: Record, *, learns: bool) -> None:
        self.module, self.layer, self.record, self.learns = layer, layer, record, learns

    def slope(self, credit: Tensor) -> Tensor:
        """Return the modulator of the drive, given the credit of ``post``."""
        if isinstance(activation := self.layer.activation, Choice):
            return credit  # which is already that of the choice's input
        return through(activation, self.record.drive, self.record.post, credit)

    def send_back(self, modulator: Tensor, weights: Tensor) -> Tensor:
        """Return the credit of the input: the modulator through weights like ``layer.weight``."""
        return self.layer.send_back(self.record.pre, modulator, weights)

    def parts(self) -> Sequence[tuple[PlasticLayer, Record]]:
        """Return each set of synapses that took part, with its own record."""
        return ((self.layer, self.record),)

    def updates(self, modulator: Tensor, teachings: Mapping[int, Teaching]) -> list[Update]:
        """Return what the modulator of the drive asks of some :meth:`parts`, given by place."""
        return [self._update(modulator, teaching) for teaching in teachings.values()]

    def _update(self, modulator: Tensor, teaching: Teaching) -> Update:
        layer, record, (rules, scale, _, power, *_) = self.layer, self.record, teaching
        update = plan_credit(layer, record, rules, modulator, scale, power)
        if rules.reads_activity:
            leaves = [
                leaf for leaf in credited(layer, rules, recurrent=False) if not leaf.rule.gated
            ]
            if leaves:
                corrected = self._corrected(leaves, modulator, teaching)
                return update.join(corrected) if rules.gated else corrected
        return update

    def _corrected(self, leaves: Sequence[Leaf], errors: Tensor, teaching: Teaching) -> Update:
        """Return the update of a read-out whose rule is told how much each sample counts."""
        record, layout, weights = self.record, self.record.layout, teaching.weights
        if layout.time_dim is None and layout.shape in teaching.trials:
            layout = layout._replace(time_dim=1)
        if weights is not None and weights.numel() == layout.shape.numel():
            weights = layout.time_first(weights.reshape(layout.shape)).reshape(-1, 1)
        else:
            weights = None
        rows = [(leaf, layout.time_first(errors).reshape(-1, errors.shape[-1])) for leaf in leaves]
        record = Record(record.pre, record.drive, record.post, layout)
        return plan(self.layer, record, teaching.rules, rows, teaching.scale, weights=weights)
