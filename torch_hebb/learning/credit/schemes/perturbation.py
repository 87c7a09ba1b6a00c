"""Credit assignment by node perturbation, with no feedback pathway."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_hebb.learning.credit import Assignment, Call, CreditScheme, Tape
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.rules.base import Rule


class _Probe(NamedTuple):
    """What one jittered repeat of a pass gave.

    Attributes:
        jitters: ξ / σ of each hidden call.
        tops: How far the drive of each top call was shifted.
        heads: How far each output was.
    """

    jitters: dict[Call, Tensor]
    tops: dict[Call, Tensor]
    heads: dict[int, Tensor]


class Perturbation(CreditScheme):
    """Lets every layer of a network learn from one reward, by jitter and one global number.

    After the pass that makes the guess, the network runs again while each hidden neuron adds
    ±σ to its potential. What that jitter ξ did to the guess, times the prediction error δ, is
    broadcast as one number, and each neuron correlates it with its own jitter:

        effect = δ g_output · (h′_output − h_output),    Δw_ij ∝ effect · (ξ_i / σ) · x_j

    This is node perturbation (Werfel, Xie and Seung, 2005). Its mean is the change that
    :class:`Feedback` makes with aligned synapses, but its variance grows with the number of hidden
    neurons, so it suits narrow networks. The output layer learns as under :class:`Feedback`, and
    layers are treated in the same way.

    Args:
        network: As for :class:`Feedback`.
        rule: By default ``NormalizedThreeFactor()``. Its ``rate`` is the learning rate.
        jitter: σ, as a share of the root mean square of a layer's h − θ.
        probes: The number of jittered passes for each guess. Their changes are averaged.
    """

    def __init__(
        self,
        network: nn.Module | dict[str, nn.Module],
        *,
        rule: Rule | None = None,
        jitter: float = 0.2,
        probes: int = 4,
    ) -> None:
        self.jitter, self.probes = jitter, probes
        super().__init__(network, rule=rule)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "jitter" and not 0 < value < math.inf:
            raise ValueError(f"jitter must be positive and finite, got {value}")
        if name == "probes" and not (isinstance(value, int) and value > 0):
            raise ValueError(f"probes must be a whole number of at least 1, got {value!r}")
        super().__setattr__(name, value)

    def explore(self, tape: Tape) -> list[_Probe]:
        if any(call.recurrent for call in tape.tops):
            raise TypeError("under Perturbation, a DilutedRNN needs a read-out layer after it")
        hidden = [call for call in tape.calls if call.learns and call not in tape.tops]
        with torch.no_grad():
            sizes = {call: self._size(call) for call in hidden}
        return [self._probe(tape, sizes) for _ in range(self.probes if hidden else 0)]

    def _size(self, call: Call) -> tuple[Tensor, Tensor | None]:
        """Return σ, and which neurons respond, as jitter in the others would only add noise."""
        values = call.record.post[:, -1:] if call.recurrent else call.record.drive
        size = values.square().mean(-1, keepdim=True).sqrt_()
        size = self.jitter * size.where((size > 0) & (values.shape[-1] > 1), 1)
        return size, None if call.recurrent else call.slope(torch.ones_like(values)) != 0

    def _probe(self, tape: Tape, sizes: dict[Call, tuple[Tensor, Tensor | None]]) -> _Probe:
        jitters, tops = {}, {}

        def alter(call: Call, values: Tensor) -> Tensor:
            if call in tape.tops:  # it keeps the drive that it had
                tops[call] = values - call.record.drive
                return call.record.drive
            if call not in sizes:
                return values
            size, responsive = sizes[call]
            if responsive is not None:
                signs = _signs(values, call.layer).mul_(responsive)
            elif any(self.rules_of(layer).gated for layer, _ in call.parts()):
                signs = _signs(values[:, -1:], call.parts()[-1][0])  # the same at every step
            else:  # Miconi's rule needs the signal alone
                signs = torch.zeros_like(values[:, -1:])
            jitters[call] = (signs / size).to(torch.promote_types(values.dtype, torch.float32))
            return values.addcmul(signs, size)

        return _Probe(jitters, tops, tape.replay(alter))

    def assign(self, assignment: Assignment) -> None:
        tape, credits, tops = assignment.tape, assignment.credits, dict[Call, Tensor]()

        def learn_on_top(call: Call, modulator: Tensor) -> None:
            if call in tape.tops:
                tops[call] = modulator
                assignment.learn(call, modulator)

        assignment.propagate(learn=learn_on_top)
        totals: dict[Call, Tensor] = {}
        for probe in tape.notes:
            parts = [(tops[call] * probe.tops[call], call.record.layout) for call in tops]
            for head in credits.keys() & probe.heads.keys():
                parts.append((credits[head] * probe.heads[head], tape.layout_of(tape.heads[head])))
            effects = [
                part.reshape(*layout.shape, -1).sum(-1) for part, layout in parts if part.numel()
            ]
            for call, jitter in probe.jitters.items():
                found = _correlated(call, effects, jitter)
                totals[call] = found.add_(totals[call]) if call in totals else found
        for call, total in totals.items():
            total.div_(len(tape.notes))
            # A recurrent layer jitters its rates, and any other its drive.
            assignment.learn(call, call.slope(total) if call.recurrent else total)

    def extra_repr(self) -> str:
        return f"jitter={self.jitter}, probes={self.probes}"


def _correlated(call: Call, effects: list[Tensor], jitter: Tensor) -> Tensor:
    """Return effect · ξ / σ for each neuron, from the effects on the samples of each output."""
    total = torch.zeros_like(call.record.drive, dtype=jitter.dtype)
    samples = call.record.layout.shape
    for effect in effects:
        if samples[: effect.ndim] != effect.shape:  # the output has steps, or other samples
            shared = min(effect.ndim, len(samples), 1) if effect.shape[:1] == samples[:1] else 0
            effect = effect.reshape(*effect.shape[:shared], -1).sum(-1)
        # An effect on the answer for a whole trial is credited to the trial's last step.
        steps = total[:, -1:] if call.recurrent and effect.ndim < 2 else total
        steps.addcmul_(effect.view(*effect.shape, *[1] * (total.ndim - effect.ndim)), jitter)
    return total


def _signs(like: Tensor, layer: PlasticLayer) -> Tensor:
    draws = torch.empty_like(like).bernoulli_(0.5, generator=layer.generator(like.device))
    return draws.mul_(2).sub_(1)
