"""How credit reaches the synapses of a recurrent layer, back through each neuron's own leak.

Online, a synapse keeps the trace e_ij ← (1 − α_i) e_ij + α_i x_j and changes by Σ_t m_i(t) e_ij(t).
Within one pass the same sum is taken in another order, as Σ_t m̃_i(t) x_j(t), where m̃ is the
modulator filtered backwards by α_i. That needs no trace, and is an ordinary batch to the rules.
Traces are kept only for what happened before the pass.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torch_hebb.learning.credit.activations import root_mean_square
from torch_hebb.learning.credit.layers import LayerPassage, learns_from_credit
from torch_hebb.learning.credit.passage import (
    Passage,
    Teaching,
    function_for,
    register_passage,
    through,
)
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.projection import Projection
from torch_hebb.nn.rnn import DilutedRNN
from torch_hebb.nn.sequences import LastStep
from torch_hebb.plasticity.leaky_traces import LeakyTraces
from torch_hebb.plasticity.update import Update
from torch_hebb.rules.base import Rule
from torch_hebb.rules.miconi import Miconi
from torch_hebb.rules.three_factor import NormalizedThreeFactor, ThreeFactor
from torch_hebb.synapses.change import Change
from torch_hebb.synapses.leaky import filter_back

RATE_FACTORS = 5.0, 2.0
"""What the wrapper's normalized rate is multiplied by for the input and the recurrent synapses.

A normalized step has a fixed length, and the input weights start out longer than other layers'.
"""


@register_passage(DilutedRNN)
class RecurrentPassage(Passage):
    """A pass through a recurrent layer. Its modulator is that of the potentials at each step."""

    module: DilutedRNN
    options = frozenset({"lengths"})

    def layers(self) -> Sequence[PlasticLayer]:
        projections = self.module.projections
        return [each for each in projections if _explores(each) or LayerPassage(each).layers()]

    def learns(self) -> bool:
        return any(map(_learns, self.module.projections))

    def adopt(self, rule: Rule) -> None:
        for projection, factor in zip(self.module.projections, RATE_FACTORS, strict=True):
            own = rule
            if not projection.wrapped and isinstance(rule, NormalizedThreeFactor):
                own = dataclasses.replace(rule, rate=factor * rule.rate)
            LayerPassage(projection).adopt(own)

    def returning(self) -> Sequence[PlasticLayer]:
        return [self.module.input]

    def check(self, *, last: bool) -> None:
        function_for(self.module.activation)

    def run(self, x: Any, **options: Any) -> Any:
        rnn = self.module
        if rnn.training:
            y = rnn(x, **options)
        else:
            rnn.training = True  # a frozen stage must remember too, to pass credit on
            try:
                y = rnn(x, **options)
            finally:
                rnn.training = False
        assert rnn.last_run is not None
        self.last, self.layout = rnn.last_run, rnn.recurrent.layout()
        self.rates, self.one_step = self.last.steps[0].post, isinstance(y, Tensor) and y.ndim == 2
        self.running = self.last.steps[0].running
        self.jitters: list[Tensor] = []
        return y

    def rerun(self, x: Any, jitter: float) -> Any:
        """Each neuron shifts the rate that it reports, by the same amount throughout the pass."""
        rnn, last, rates = self.module, self.last, self.rates
        if x is not None:
            _, rates = rnn.simulate(self._as_steps(x), last.start, last.noise, last.leak)
        if rnn.training and any(map(learns_from_credit, rnn.projections)):
            size = jitter * root_mean_square(self.rates[:, -1:])
            generator = torch.Generator(rates.device).manual_seed(rnn.recurrent.next_seed())
            signs = torch.empty_like(rates[:, -1:]).bernoulli_(0.5, generator=generator)
            self.jitters.append(signs.mul_(2).sub_(1).mul_(size))
            rates = rates + self.jitters[-1]
        return self._as_given(rates.to(rnn.recurrent.weight.dtype))

    def receive(self, credit: Tensor) -> Tensor:
        credit = self._as_steps(credit)
        return through(self.module.activation, self.last.potentials, self.rates, credit)

    def correlate(self, effects: Sequence[Tensor]) -> Tensor:
        """An effect on an answer for the whole trial is credited to the trial's last step."""
        credit = torch.zeros_like(self.rates)
        for effect, jitter in zip(effects, self.jitters, strict=False):
            steps = credit if effect.ndim > 1 else credit[:, -1:]
            steps.addcdiv_(effect.reshape(*steps.shape[:2], 1), jitter, value=1 / len(effects))
        return self.receive(credit)

    def shares(self, modulator: Tensor) -> Tensor:
        """Return m̃, the credit of each step's synaptic input."""
        return filter_back(modulator, self.last.leak)

    def send_back(self, modulator: Tensor) -> Tensor:
        return self._as_given(self.module.input.send_back(self.shares(modulator)))

    def learning(self) -> list[Projection]:
        """Return the projections that are to learn from this pass."""
        return [each for each in self.module.projections if each.training and _learns(each)]

    def plan(self, modulator: Tensor, teaching: Teaching) -> list[Update]:
        last, learning, shares, updates = self.last, self.learning(), self.shares(modulator), []
        parts = zip(self.module.projections, last.steps, last.earlier, strict=True)
        for projection, steps, earlier in parts:
            if projection not in learning:
                continue
            projection.last_batch, scale = steps, teaching.scales(projection)
            modulators = {"hebbian": teaching.error if _explores(projection) else shares}
            update = projection.plan(modulators, scale=scale, power=teaching.power)
            if earlier is not None:
                # What the steps of this pass do not account for belongs to those before it.
                remainder = (modulator - shares).sum(1)
                scale /= len(steps.real_inputs()) if projection.reduction == "mean" else 1
                update.planned += _change_of(projection, earlier, scale * remainder)
            updates.append(update)
        last.learnt = True
        return updates

    def _as_steps(self, values: Tensor) -> Tensor:
        return values[:, None] if values.ndim == 2 else values

    def _as_given(self, steps: Tensor) -> Tensor:
        return steps[:, 0] if self.one_step else steps


@register_passage(LastStep)
class LastStepPassage(Passage):
    """Credit goes to the last step. Between modules it is always padded, and never packed."""

    def run(self, x: Any, **options: Any) -> Any:
        self.steps = len(x.batch_sizes) if isinstance(x, PackedSequence) else x.shape[1]
        return super().run(x)

    def send_back(self, modulator: Tensor) -> Tensor:
        credit = modulator.new_zeros(len(modulator), self.steps, *modulator.shape[1:])
        credit[:, -1] = modulator
        return credit


def _learns(projection: Projection) -> bool:
    return learns_from_credit(projection) or _explores(projection)


def _explores(projection: Projection) -> bool:
    """Return whether a projection finds its own credit, and needs only the global signal."""
    return isinstance(projection.hebbian, Miconi)


def _change_of(projection: Projection, traces: LeakyTraces, modulator: Tensor) -> Change:
    rule = projection.hebbian
    if not isinstance(rule, ThreeFactor) or type(rule).factors is not ThreeFactor.factors:
        raise TypeError(
            f"eligibility traces carry only the factors of ThreeFactor from one pass to the next, "
            f"not those of {rule!r}; give each trial whole, in one forward pass"
        )
    modulator = modulator * (rule.rate / projection.active_inputs if rule.scaled else rule.rate)
    change = traces.change(projection.synapses, modulator)
    change.moments = traces.moments if rule.normalization else None
    return change
