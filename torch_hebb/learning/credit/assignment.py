"""One signal for one tape: from the credit of the outputs to one update for each layer."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property

import torch
from torch import Tensor, nn

from torch_hebb.learning.credit import guesses
from torch_hebb.learning.credit.answer import Answer
from torch_hebb.learning.credit.calls import Call, Teaching, credited
from torch_hebb.learning.credit.ends import End, Summary
from torch_hebb.learning.credit.fine_tuning import NEW_HEAD_STEP, PRETRAINED_STEP, TRANSFORMER_STEP
from torch_hebb.learning.credit.gains import Gains
from torch_hebb.learning.credit.tape import Learn, SendBack, Tape
from torch_hebb.learning.learners import Scales
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.record import Record
from torch_hebb.plasticity.rules import Rules
from torch_hebb.plasticity.signals import Modulator, Signal
from torch_hebb.plasticity.units import EXCESS, TARGET, excess_spread, follow_target
from torch_hebb.plasticity.update import Update
from torch_hebb.rules.transform import State

SHALLOW = 3
"""Up to this many learning layers in a row, each takes a whole normalized step.

The steps of all layers add up in the output, so more layers share the length of that many.
"""

LEAST_SHARE = 0.1
"""No layer's step is cut to less than this, since the deepest networks are normalized."""


def share_of(depth: int) -> float:
    """Return the share of a whole normalized step that each of ``depth`` layers takes."""
    return min(max(SHALLOW / max(depth, 1), LEAST_SHARE), 1.0)


class Assignment:
    """The credit of one signal, which a scheme hands out to the calls of the last pass.

    Attributes:
        tape: That pass.
        credits: δ g for each output that has an answer, by its place in ``tape.heads``.
        error: δ, the global prediction error, for each sample.
    """

    def __init__(
        self,
        tape: Tape,
        signal: Signal,
        scales: Scales,
        rules_of: Callable[[PlasticLayer | Gains], Rules],
        *,
        output_leads: bool,
    ) -> None:
        self.tape, self.credits, self._signal = tape, dict[int, Tensor](), signal
        self._scales, self._rules_of, self._deferred = scales, rules_of, signal.deferred
        self._read_outs: dict[Call, tuple[Tensor, dict[str, State]]] = {}  # a unit, and its state
        self._updates: dict[PlasticLayer, Update] = {}
        self._products: dict[Gains, tuple[Tensor, Modulator]] = {}  # each with the signal's power
        tops = (call for call in tape.ends.above() if call in tape.tops) if output_leads else ()
        self._unshared: set[PlasticLayer | Gains] = {call.layer for call in tops}
        tuned = [call for call in tape.calls if call.learns and call.layer.pretrained]
        on_tokens = any(len(call.record.layout.shape) > 1 for call in tuned)
        self._fine_tunes, self._body_step = bool(tuned), TRANSFORMER_STEP if on_tokens else 1.0
        self._trials = [call.record.layout.shape for call in tape.calls if call.recurrent]
        self._power: Modulator
        self._weights: Tensor | None
        if (judged := guesses.verdict(tape, signal)) is not None:
            self.error, self.credits[0] = map(torch.from_numpy, judged[:2])
            self._power, self._weights = judged.power, None
        else:
            self._judge_answers()
        if any(rules_of(k.layer).normalizing not in k.layer.states for k in tape.tops):
            self._temper_choices()

    def _judge_answers(self) -> None:
        errors, powers = [], []
        for head, answer in self._answers.items():
            regresses = answer.is_error and self.tape.heads[head].chosen is None
            read_out = self._read_out(head) if regresses else None
            error, self.credits[head], power = self._judged(answer, read_out)
            errors.append(error)
            powers.append(power)
        self.error = errors[0]
        self._power = powers[0] if len(powers) == 1 else torch.stack(powers).max()
        self._weights = next(iter(self._answers.values())).counts(self.error)

    def _temper_choices(self) -> None:
        """Let a new layer whose choice is saturated shrink, and send back as little as it will."""
        for head, credit in self.credits.items():
            call = None if self.tape.heads[head].chosen is None else self._read_out(head)
            if call is None or call.layer.pretrained:
                continue
            is_new = self._rules_of(call.layer).normalizing not in call.layer.states
            spread = excess_spread(call.record.pre, call.record.drive) if is_new else None
            if spread is not None:
                self._read_outs[call] = spread, {EXCESS: {"share": 1 - 1 / spread}}
                self.credits[head] = credit / spread

    @cached_property
    def _answers(self) -> Mapping[int, Answer]:
        answers = self.tape.answers or guesses.answers_of(self.tape)
        if (weights := self.tape.weights) is None:
            return answers
        return {head: each.with_weights(weights) for head, each in answers.items()}

    def propagate(self, send_back: SendBack | None = None, learn: Learn | None = None) -> None:
        """Carry ``credits`` back through the operations without synapses.

        Args:
            send_back: Returns the credit of a call's input, given the call and its modulator. It is
                asked only if something below the call learns. Without it, or if it returns None,
                credit ends at the call.
            learn: Takes each call that credit reaches, with its modulator. The default is
                :meth:`learn`.
        """
        self._propagate(dict(self.credits.items()), learn or self.learn, send_back)

    def _propagate(
        self, credits: Mapping[int | End, Tensor], learn: Learn, send_back: SendBack | None
    ) -> None:
        for gains, sums in self.tape.propagate(credits, learn, send_back).items():
            earlier, power = self._products.get(gains, (None, self._power))
            self._products[gains] = sums if earlier is None else sums + earlier, power

    def learn(self, call: Call, modulator: Tensor) -> None:
        """Give a call its modulator, which is shaped like its drive. Several add up."""
        unit, states = self._read_outs.get(call, (None, {}))
        modulator = modulator if unit is None else modulator * unit
        teachings, layers = {}, []
        for part, (layer, _) in enumerate(call.parts()):
            rules = self._rules_of(layer)
            if layer.training and credited(layer, rules, recurrent=call.recurrent):
                # The signal counts once, however often a layer is called.
                power = 0.0 if layer in self._updates else self._power
                scale = self._scale(layer, rules)
                teachings[part] = Teaching(
                    rules, scale, self.error, power, self._weights, self._trials
                )
                layers.append(layer)
        for layer, update in zip(layers, call.updates(modulator, teachings), strict=True):
            layer.note(update.requests.values())
            update.states |= states
            if update.layout.positions and not self._deferred:  # its factors are whole images
                update.requests = {**update.summed()}
            if (earlier := self._updates.setdefault(layer, update)) is not update:
                earlier.join(update)

    # Credit block by block

    def summaries(self) -> list[Summary]:
        """Return what each block put out, averaged for each sample of the answer."""
        return [Summary(end, self._only()[1].layout) for end in self.tape.ends]

    def propagate_from(self, summary: Summary, credit: Tensor, send_back: SendBack) -> None:
        """Carry the credit of ``summary.features`` back through its block, and no further."""
        self._propagate({summary.end: summary.spread(credit)}, self.learn, send_back)

    def output_credit(self, neurons: int) -> Tensor:
        """Return δ g of the one output, which must have so many neurons, without its unit."""
        head, answer = self._only()
        credit, samples = self.credits[head], answer.layout.shape
        if credit.numel() != samples.numel() * neurons:
            raise ValueError(
                f"the output has shape {tuple(credit.shape)}, but the scheme was built for "
                f"{neurons} output neurons; pass outputs={credit.shape[len(samples) :].numel()}"
            )
        call = self._read_out(head) if self._read_outs else None
        credit = credit.reshape(*samples, neurons)
        return credit * self._read_outs[call][0] if call in self._read_outs else credit

    def answered_by(self, layer: PlasticLayer, x: Tensor) -> tuple["Assignment", Call, Tensor]:
        """Run an :class:`Auxiliary` layer, and judge it as if it had given the network's answer.

        Returns:
            An assignment that has the layer's own δ and adds to the updates of this one, the call,
            and the modulator of its drive.
        """
        shape, (_, answer) = self.output_credit(layer.out_features).shape, self._only()
        drive, rules = layer.drive(x := layer.accept(x)), self._rules_of(layer)
        record = layer.keep(Record(x, drive, drive, answer.layout, rules))
        call = Call(layer, record, learns=layer.training)
        if (own := answer.from_output(drive.reshape(answer.credit.shape))) is None:
            raise RuntimeError(
                "a head learns from a guess or a target, and set_credit gives neither; end the "
                "network in th.Choice, call teach(target), or use th.DirectFeedback"
            )
        self._unshared.add(layer)
        local = copy.copy(self)
        read_out = call if own.is_error and rules.normalizing else None
        local.error, credit, local._power = self._judged(own, read_out)
        return local, call, credit.reshape(shape)

    def _only(self) -> tuple[int, Answer]:
        if len(self._answers) > 1:
            raise ValueError(
                f"credit that goes block by block is about one output, but {len(self._answers)} "
                "have a guess or a target; use th.Feedback or th.Perturbation"
            )
        return next(iter(self._answers.items()))

    # The result

    def updates(self) -> list[Update]:
        """Return the updates of the layers and of the norms that have been given credit."""
        updates = list(self._updates.values())
        for gains, (sums, power) in self._products.items():
            rules = self._rules_of(gains)
            updates.append(gains.update(rules, sums, self._scale(gains, rules), power))
        return updates

    def _scale(self, layer: PlasticLayer | Gains, rules: Rules) -> float:
        if not rules.normalizing:
            return self._scales(layer)
        share = 1.0 if layer in self._unshared else share_of(self.tape.depth)
        if isinstance(layer, Gains):
            share *= self._body_step
        elif layer.pretrained:
            share *= PRETRAINED_STEP * self._body_step
        elif self._fine_tunes and any(call.layer is layer for call in self.tape.tops):
            share = NEW_HEAD_STEP
        return self._scales(layer) * share

    def _judged(self, answer: Answer, read_out: Call | None) -> tuple[Tensor, Tensor, Tensor]:
        """Return δ, δ g and Σ δ²."""
        error = answer.error(self._signal)
        if read_out is None or self._deferred:
            return error, answer.weighted(error), error.square().sum()
        return error, *self._in_units(read_out, answer, error)

    def _in_units(self, call: Call, answer: Answer, error: Tensor) -> tuple[Tensor, Tensor]:
        """Return the credit of a linear read-out and its power, both free of the target's unit."""
        layer, credit, neurons = call.layer, answer.weighted(error), call.layer.shape[0]
        error = error.view(*error.shape, *[1] * (credit.ndim - error.ndim)).expand(credit.shape)
        output = call.record.drive.reshape(-1, neurons).to(credit)
        weights = error.reshape(-1, neurons)[:, :1]
        if answer.taught:
            miss, counts = answer.credit.reshape(-1, neurons), (weights != 0).to(credit)
        else:
            miss, counts = credit.reshape(-1, neurons), (weights := torch.ones_like(weights))
        first = self._rules_of(layer).normalizing not in layer.states
        kept = layer.states.get(TARGET, {})
        scaled, state = follow_target(output, output + miss, counts, kept, first=first)
        scaled = scaled * weights
        # The read-out's feedback synapses are in the target's unit, unless they are to be reset.
        unit = torch.where(state["reset"] > 0, 1, state["unit"])
        self._read_outs[call] = unit, {TARGET: state}
        return (scaled / unit).view(credit.shape), scaled.square().sum() / neurons

    def _read_out(self, head: int) -> Call | None:
        """Return the call whose drive a head is, if that has a normalized rule."""
        values = self.tape.heads[head].values
        for call in self.tape.tops:
            layer, record = call.layer, call.record
            if (
                call.learns
                and (type(layer.activation) is nn.Identity or isinstance(layer.activation, Choice))
                and self._rules_of(layer).normalizing
                and values.numel() == record.drive.numel() > 0
                and values.data_ptr() == record.drive.data_ptr()
                and values.is_contiguous()
                and not (call.recurrent or record.layout.positions or layer.fixed_threshold)
            ):
                return call
        return None
