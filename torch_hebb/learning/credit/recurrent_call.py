"""One call of a recurrent layer: how credit goes back within each neuron, and to earlier calls."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from torch_hebb.learning.credit.broadcast import broadcast
from torch_hebb.learning.credit.calls import Call, Teaching, credited
from torch_hebb.learning.credit.slopes import function_for, through
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.recording import Slope
from torch_hebb.nn.rnn.eligibility import TrialRecord
from torch_hebb.nn.rnn.layer import DilutedRNN
from torch_hebb.nn.rnn.slopes import Shares
from torch_hebb.plasticity.plan import plan, plan_credit, reduction_of
from torch_hebb.plasticity.record import Record
from torch_hebb.plasticity.update import Update


class RecurrentCall(Call):
    """One call of a :class:`DilutedRNN`. Credit follows each neuron's own state, and no other's.

    Attributes:
        previous: The call before it in the same pass, if the tape takes credit there; or None.
        credit: What its rates got from above in the last :meth:`slope`, without the broadcast.
    """

    module: DilutedRNN
    record: TrialRecord
    credit: Tensor
    recurrent = True
    previous: "RecurrentCall | None" = None
    _final: Tensor | None = None  # the credit of the last state, from the call that went on from it
    _relayed: tuple[Tensor, Shares] | None = None
    _heard_before: Tensor | None = None  # what the broadcast leaves for the rates before this call

    def __init__(self, rnn: DilutedRNN, record: TrialRecord, *, learns: bool) -> None:
        super().__init__(rnn.input, record, learns=learns)
        self.module = rnn

    def slope(self, credit: Tensor) -> Tensor:
        if function_for(self.layer.activation) is None:
            self._check_activation()
        self.credit, self._heard_before = credit, None
        heard = broadcast(credit, self.record.post, self.module.recurrent.synapses)
        self.module.continuity.all_are_read = heard is None
        if heard is not None:
            spread, self._heard_before = self.record.recent_rates().shares(heard)
            credit = credit + spread
        return super().slope(credit)

    def send_back(self, modulator: Tensor, weights: Tensor) -> Tensor:
        return super().send_back(self._shares(modulator).steps, weights)

    def parts(self) -> Sequence[tuple[PlasticLayer, Record]]:
        return tuple(zip(self.module.projections, self.record.projections, strict=True))

    def relay(self, credit: Tensor | None, use: Callable[[Tensor], Tensor | None]) -> Tensor | None:
        """Return ``use(modulator)``, and leave the credit of the first state to ``previous``.

        A tape that visits the calls of a pass from last to first takes each step back only once.
        """
        final, self._final = self._final, None
        if credit is None and final is None:
            return None
        self._heard_before = None
        modulator = torch.zeros_like(self.record.post) if credit is None else self.slope(credit)
        shares = self._shares(modulator, final)
        if self.previous is not None and self.record.previous is self.previous.record:
            self.previous._final = _before(self.record, shares)
        self._relayed = modulator, shares
        try:
            return use(modulator)
        finally:
            self._relayed = None

    def updates(self, modulator: Tensor, teachings: Mapping[int, Teaching]) -> list[Update]:
        if not teachings:
            return []
        record, shares = self.record, self._shares(modulator)
        updates = [self._of_part(k, record, shares, each) for k, each in teachings.items()]
        while record.previous is not None and self._relayed is None:
            shares = record.previous.shares(None, _before(record, shares), self._through)
            record = record.previous
            for update, (part, teaching) in zip(updates, teachings.items(), strict=True):
                update.join(self._of_part(part, record, shares, teaching._replace(power=0.0)))
        return updates

    @property
    def _through(self) -> Slope:
        return partial(through, self.layer.activation)

    def _shares(self, modulator: Tensor, final: Tensor | None = None) -> Shares:
        if self._relayed is not None and self._relayed[0] is modulator:
            return self._relayed[1]
        steps, start = self.record.shares(modulator, final, self._through)
        if self._heard_before is not None:
            own, recent = start.tensor_split([self.record.variables], 1)
            start = torch.cat([own, recent.sum(1, keepdim=True) + self._heard_before], 1)
        return Shares(steps, start)

    def _of_part(
        self, part: int, record: TrialRecord, shares: Shares, teaching: Teaching
    ) -> Update:
        layer, steps = self.module.projections[part], record.projections[part]
        (rules, scale, error, power, *_), layout = teaching, steps.layout
        update = plan_credit(layer, steps, rules, shares.steps, scale, power)
        if len(earlier := record.earlier[part]) == len(rules.gated) > 0:
            remainder = shares.start * (scale * reduction_of(layer, layout))
            for leaf, traces in zip(rules.gated, earlier, strict=True):
                update.add(leaf.branch, traces.request(layer, leaf, remainder))
        if leaves := [k for k in credited(layer, rules, recurrent=True) if not k.rule.gated]:
            rows = [(leaf, layout.per_row(error)) for leaf in leaves]  # they find their own credit
            explored = plan(layer, steps, rules, rows, scale, power=power)
            return update.join(explored) if rules.gated else explored
        return update

    def _check_activation(self) -> None:
        """Refuse an activation with a memory or with chance, whose slope cannot be found later."""
        activation, record = copy.deepcopy(self.layer.activation), self.record
        again = torch.stack([activation(step.clone()) for step in record.drive.unbind(1)], 1)
        if not torch.allclose(again, record.post, rtol=1e-3, atol=1e-5):
            raise TypeError(
                f"the activation {type(activation).__name__} gives other rates for the same "
                "potentials, so it has no slope to learn by; write a neuron with a state of its "
                "own as a th.neurons.NeuronModel, or give the slope with th.register_feedback"
            )


def _before(record: TrialRecord, shares: Shares) -> Tensor:
    """Return the credit of the state in which the previous call ended."""
    ended = record.ended
    return shares.start if ended is None else shares.start.masked_fill(ended[:, None, None], 0)
