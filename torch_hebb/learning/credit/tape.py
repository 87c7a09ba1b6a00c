"""The calls of a scheme's last pass, with the way from its outputs back to them."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_finite
from torch_hebb.learning.credit import advice
from torch_hebb.learning.credit.answer import Answer
from torch_hebb.learning.credit.blocks import Block
from torch_hebb.learning.credit.calls import Call, credited
from torch_hebb.learning.credit.ends import End, Ends
from torch_hebb.learning.credit.gains import Gains
from torch_hebb.learning.credit.lending import Lending
from torch_hebb.learning.credit.recurrent_call import RecurrentCall
from torch_hebb.learning.credit.slopes import through
from torch_hebb.learning.credit.structures import tensors_in
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.outcomes import Outcome
from torch_hebb.nn.recording import Recorder, Slope
from torch_hebb.nn.rnn.layer import DilutedRNN
from torch_hebb.nn.rnn.simulation import Simulation
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.rules import Rules
from torch_hebb.plasticity.signals import Modulator
from torch_hebb.synapses import bitwise

TRANSFORMED = (
    "a credit scheme cannot record a pass under vmap, another transform of torch.func or "
    "forward-mode differentiation; call eval() on it first"
)

Learn = Callable[[Call, Tensor], None]
"""Takes a call, and the modulator of its drive."""

SendBack = Callable[[Call, Tensor], Tensor | None]
"""From a call and the modulator of its drive to the credit of its input, if it passes any on."""

Alter = Callable[[Call, Tensor], Tensor]
"""From a call and its drive in a replay to the drive that it is to have."""


class Head(NamedTuple):
    """An output of a network that a signal can be about.

    Attributes:
        values: The output. For a :class:`Choice`, it is the input from which that chose.
        chosen: The one-hot output of the choice, or None for any other output.
        chooser: That choice, or None.
    """

    values: Tensor
    chosen: Tensor | None = None
    chooser: Choice | None = None


class Tape(Recorder[PlasticLayer, DilutedRNN, Choice]):
    """A forward pass in training mode, through which credit can go back.

    Attributes:
        calls: The calls of plastic layers, in their order.
        tops: Those that have no other call above them.
        heads: The outputs that a signal can be about.
        ends: The outputs of the scheme's blocks.
        output: What the network returned.
        depth: The most calls that learn on any way from an input to an output.
        notes: What the scheme's ``explore`` returned for this pass.
    """

    output: Any = None
    depth = 0
    tops: Sequence[Call] = ()
    notes: Any = None
    answers: Mapping[int, Answer] | None = None  # from a teacher or from ``set_credit``
    replayed: Mapping[int, Tensor] | None = None  # what stands in for the guess of some heads
    weights: Tensor | None = None  # from ``weigh``
    earned: tuple[Modulator, list[tuple[Choice, Outcome]]] | None = None  # by the last reward
    used = False

    def __init__(self, lending: Lending, blocks: Sequence[Block]) -> None:
        self.calls: list[Call] = []
        self.heads: list[Head] = []
        self.ends = Ends(blocks, self.calls)
        self._lending = lending

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a pass that waits for its reward is not stored

    def slope_of(self, activation: nn.Module) -> Slope:
        return partial(through, activation)

    def rules_of(self, layer: PlasticLayer) -> Rules:
        return self._lending.rules_of(layer)

    @abstractmethod
    def propagate(
        self, credits: Mapping[int | End, Tensor], learn: Learn, send_back: SendBack | None
    ) -> dict[Gains, Tensor]:
        """Do what :meth:`Assignment.propagate` says, from some heads or from the end of a block.

        Returns:
            For each parameter of a norm that credit has passed, the sum of modulator · input.
        """

    @torch.no_grad()
    def replay(self, alter: Alter) -> dict[int, Tensor]:
        """Run the pass again with the same random draws and choices, and remember nothing.

        Args:
            alter: Gets each call with its new drive, or a recurrent one with its new rates, and
                returns what it is to have instead. It must not write to its argument.

        Returns:
            How far the outputs have moved, by their place in ``heads``. In a ``Sequential`` every
            way leads through the top call, and this is empty.
        """
        with _Replay(self, alter, self.calls[self._first_repeated() :]) as replay:
            output = self._repeat()
        return self._moved(replay.heads, output)

    @abstractmethod
    def _repeat(self) -> Any:
        """Run the pass again, and return its output."""

    def drive_again(self, layer: PlasticLayer, x: Tensor) -> Tensor:
        """Return a layer's drive in a replay."""
        return layer.drive(x)

    def _first_repeated(self) -> int:
        return 0

    def _moved(self, choices: list[Head], output: Any) -> dict[int, Tensor]:
        chosen = {id(head.chosen) for head in choices}
        heads = choices + [Head(each) for each in tensors_in(output) if id(each) not in chosen]
        pairs = enumerate(zip(heads, self.heads, strict=True))
        return {  # an option that is ruled out by −∞ has not moved
            place: (new.values - old.values).where(new.values != old.values, 0)
            for place, (new, old) in pairs
            if old.values.requires_grad
        }

    def _learns(self, *layers: PlasticLayer) -> bool:
        """Return whether a call of a layer, or of two projections, learns by credit."""
        recurrent = len(layers) > 1
        return any(
            layer.training and credited(layer, self.rules_of(layer), recurrent=recurrent)
            for layer in layers
        )

    def _check_input(self, layer: PlasticLayer, x: Tensor) -> None:
        """Check the input of the first layer. A NaN that enters later shows in the output."""
        if not self.calls:
            if bitwise.is_wrapped(x):
                raise RuntimeError(TRANSFORMED)
            check_finite("the input", x)
            advice.on_scale(layer, self.rules_of(layer), x)

    def _finish(self, output: Any) -> None:
        """Note the output. Each of its tensors that is no choice becomes a head."""
        self.output, chosen = output, {id(head.chosen) for head in self.heads}
        self.heads += [Head(each) for each in tensors_in(output) if id(each) not in chosen]

    def check_awake(self) -> None:
        """Refuse a signal for a pass in which ``eval()`` or ``requires_grad`` stops every layer."""
        layers = [layer for call in self.calls for layer, _ in call.parts()]
        able = [layer for layer in layers if layer.any_plastic or layer.learns_bias_alone]
        if able and not any(layer.training for layer in able):
            raise RuntimeError(
                "every plastic layer of this pass is in eval() mode, as a pretrained model is when "
                "it has been loaded, so nothing can learn: call train() on the wrapper"
            )
        if not able and any(layer.frozen for layer in layers):
            raise RuntimeError(
                "every layer of this pass has been frozen by requires_grad, so nothing can learn: "
                "call requires_grad_(True) on those that are to"
            )

    def judged(self) -> list[Head]:
        """Return the heads, each with the guess that a reward is to judge."""
        if not (given := self.replayed):
            return self.heads
        return [k._replace(chosen=given.get(place, k.chosen)) for place, k in enumerate(self.heads)]

    def is_answered(self) -> bool:
        """Return whether a signal has something to be about: a guess, a target or a credit."""
        return bool(self.answers) or any(head.chosen is not None for head in self.heads)

    def head_of(self, output: Tensor) -> int:
        """Return the place of the head that a tensor of the output stands for."""
        choices = [place for place, head in enumerate(self.heads) if head.chosen is not None]
        for place in choices:
            if self.heads[place].chosen is output:
                return place
        if len(choices) == 1 and output is self.output and not output.requires_grad:
            return choices[0]  # the only output is made of the only choice, as its index is
        return next(place for place, head in enumerate(self.heads) if head.values is output)

    def layout_of(self, head: Head) -> Layout:
        """Return which dimensions of a head are samples, and which of those are padding."""
        shape, last = head.values.shape, self.calls[-1].record.layout if self.calls else Layout()
        samples = len(shape) - 1 if head.chosen is not None else len(last.shape)
        # A head has a dimension for its neurons, unless there is only one.
        neurons = len(shape) > samples or (
            self.calls and self.calls[-1].record.drive.shape[-1] == 1
        )
        if self.calls and neurons and shape[:samples] == last.shape:
            layout = Layout(last.shape, (), last.time_dim)
        else:
            layout = Layout(shape[:-1])
        for call in self.calls:
            if (
                running := call.record.layout.running
            ) is not None and running.shape == layout.shape:
                return layout._replace(running=running)
        return layout


class _Replay(Recorder[PlasticLayer, DilutedRNN, Choice]):
    """One repeat of the calls of a tape."""

    def __init__(self, tape: Tape, alter: Alter, calls: Sequence[Call]) -> None:
        self._tape, self._alter, self._calls = tape, alter, iter(calls)
        self.heads: list[Head] = []

    def rules_of(self, layer: PlasticLayer) -> Rules:
        return self._tape.rules_of(layer)

    def run(self, layer: PlasticLayer, x: Tensor) -> Tensor:
        record = (call := self._next(layer)).record
        same = x is record.pre
        drive = self._alter(call, record.drive if same else self._tape.drive_again(layer, x))
        return layer.activate(drive.clone() if drive is record.drive else drive)

    def run_trials(self, rnn: DilutedRNN, x: Tensor, advance: object) -> Tensor:
        call = self._next(rnn)
        assert isinstance(call, RecurrentCall)
        rates = (record := call.record).post
        if x is not record.pre:
            again = Simulation(rnn.projections, record.cells, record.start, record.noise)
            rates = again.run(x).outputs
        rates = self._alter(call, rates)
        return rates.clone() if rates is record.post else rates

    def choose(self, drive: Tensor, choice: Choice) -> Tensor:
        chosen = self._tape.heads[len(self.heads)].chosen
        assert chosen is not None
        self.heads.append(Head(drive, chosen := chosen.clone()))
        return chosen

    def _next(self, module: nn.Module) -> Call:
        if (call := next(self._calls, None)) is None or call.module is not module:
            raise RuntimeError(
                "in a replay, as under Perturbation's jitter, the network called other layers than "
                "in its pass; use th.Feedback for a forward that branches on activity"
            )
        return call
