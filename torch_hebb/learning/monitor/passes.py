"""The last forward passes of a model, without their padding."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_hebb.circuits import Projection
from torch_hebb.learning.learners import Learners, plastic_layers
from torch_hebb.nn.activations import Choice, winners_of
from torch_hebb.nn.embedding import DilutedEmbedding
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.nn.rnn.layer import DilutedRNN

SAMPLES, MOST_VALUES = 64, 4_000_000
"""Small batches are kept until they hold this many samples, or this many activities."""


class Call(NamedTuple):
    """What a layer got, its h − θ and its states, which have the neurons last.

    Attributes:
        batch: The leading dimensions of all three.
        running: Which entries of the batch are no padding, or None if all are.
    """

    pre: Tensor
    drive: Tensor
    post: Tensor
    batch: torch.Size
    running: Tensor | None

    @property
    def states(self) -> Tensor:
        """The :func:`rows` of ``post``."""
        return rows(self.post, self.running)


def last_call(layer: PlasticLayer) -> Call | None:
    """Return a layer's last call in training mode, unless it has none or its batch was empty."""
    if (record := layer.last_record) is None or not record.post.numel():
        return None
    return Call(record.pre, record.drive, record.post, record.layout.shape, record.layout.running)


class Pass(NamedTuple):
    """The call of each layer that has one, and the input of each choice."""

    calls: dict[str, Call]
    choices: list[Tensor]


class Passes:
    """A model's layers, and enough of its last passes to tell a dead neuron from a quiet one.

    Attributes:
        layers: The plastic layers, by the names in their tags.
        populations: The same without the input synapses of recurrent layers, whose neurons are
            those of the recurrent synapses, and without the projections of circuits.
        in_time: The recurrent layers, by the names of their recurrent synapses.
    """

    def __init__(self, model: nn.Module) -> None:
        self.layers = {name or "layer": each for name, each in plastic_layers(model).items()}
        rnns = [each for each in model.modules() if isinstance(each, DilutedRNN)]
        inputs, loops = {each.input for each in rnns}, {each.recurrent: each for each in rnns}
        inputs |= {each.layer for each in model.modules() if isinstance(each, Projection)}
        self.populations = {name: each for name, each in self.layers.items() if each not in inputs}
        self.in_time = {name: loops[each] for name, each in self.layers.items() if each in loops}

        self._choosers = [
            name for name, each in self.layers.items() if isinstance(each.activation, Choice)
        ]
        # A choice that is no layer's activation leaves its input only with a wrapper.
        apart = sum(isinstance(each, Choice) for each in model.modules()) > len(self._choosers)
        self._wrappers = Learners.of(model).wrappers if apart else []
        name, last = next(reversed(self.layers.items()))
        guesses = winners_of(last.activation) == 1 and isinstance(last, DilutedLinear)
        if guesses and not self._choosers and not (last.hebbian and last.hebbian.unsupervised):
            self._choosers = [name]
        self._earlier: deque[Pass] = deque(maxlen=0)

    def keep(self, steps_to_entry: int) -> None:
        """Hold on to the last pass if the next entry will want it. Its tensors need no copy."""
        if steps_to_entry <= (self._earlier.maxlen or 0):
            self._earlier.append(self._last())

    def resize(self) -> None:
        """Choose how many passes to keep, from the size of the last."""
        if calls := list(self._last().calls.values()):
            wanted = math.ceil(SAMPLES / calls[-1].batch.numel()) - 1
            room = MOST_VALUES // sum(each.post.numel() + each.pre.numel() for each in calls)
            self._earlier = deque(self._earlier, min(wanted, room))

    def last(self, name: str) -> Call | None:
        """Return a layer's last call, or None if it has none with more than padding."""
        last = self._last()
        if (call := last.calls.get(name)) is None:
            return None
        running = self._running(last, call.batch)
        return call._replace(running=running) if running is None or running.any() else None

    def recent(self, name: str) -> list[Call]:
        """Return a layer's calls from the last one back, as one batch if they have one shape."""
        # A call that the layer has not followed by another is in several passes.
        distinct = {
            id(each.calls[name].post): each for each in self._passes() if name in each.calls
        }
        calls = [each.calls[name] for each in distinct.values()]
        kinds = {(call.pre.shape, call.pre.device, call.post.dtype) for call in calls}
        if len(kinds) == 1 and len(calls[0].batch) < 2:
            join = torch.cat if calls[0].batch else torch.stack
            pre, drive, post = (join(each) for each in zip(*(c[:3] for c in calls), strict=True))
            return [Call(pre, drive, post, pre.shape[:1], None)]
        pairs = zip(distinct.values(), calls, strict=True)
        return [call._replace(running=self._running(each, call.batch)) for each, call in pairs]

    def choices(self) -> list[Tensor]:
        """Return the input of each choice in the passes that are kept, ``(samples, options)``."""
        passes, found = self._passes(), []
        for place, last in enumerate(passes[0].choices):
            drives = {
                drive.data_ptr(): drive
                if drive.ndim == 2
                else rows(drive, self._running(each, drive.shape[:-1]))
                for each in passes
                for drive in each.choices[place : place + 1]
                if drive.shape[-1] == last.shape[-1] > 1
            }
            if any(map(len, drives.values())):
                found.append(joined(list(drives.values())).float())
        return found

    def _last(self) -> Pass:
        calls = {n: call for n, each in self.layers.items() if (call := last_call(each))}
        if self._wrappers:
            heads = [head for each in self._wrappers if each.tape for head in each.tape.heads]
            return Pass(calls, [head.values.detach() for head in heads if head.chosen is not None])
        return Pass(calls, [calls[name].drive for name in self._choosers if name in calls])

    def _passes(self) -> list[Pass]:
        return [self._last(), *reversed(self._earlier)]

    def _running(self, within: Pass, batch: torch.Size) -> Tensor | None:
        """Return the steps that are no padding, if any layer with such a batch knows of some."""
        for name, call in within.calls.items() if len(batch) > 1 else ():
            if call.batch == batch:
                layer = self.layers[name]
                if isinstance(layer, DilutedEmbedding) and layer.padding_idx is not None:
                    return call.pre != layer.padding_idx % layer.num_embeddings
                if call.running is not None:
                    return call.running
        return None


def rows(values: Tensor, running: Tensor | None) -> Tensor:
    """Return values in float32, with a row for each sample and position that is no padding."""
    if running is not None:
        values = values[running.to(values.device)]
    return (values if values.ndim == 2 else values.reshape(-1, values.shape[-1])).float()


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate rows on the first one's device, as a model may move between two passes."""
    device = parts[0].device
    parts = [each if each.device == device else each.to(device) for each in parts]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def states_in(calls: Sequence[Call]) -> Tensor:
    """Return a layer's states in some calls."""
    return joined([call.states for call in calls])


def silent_inputs(calls: Sequence[Call]) -> Tensor:
    """Return which of a layer's presynaptic neurons or channels were 0 in all of some calls."""
    inputs = [rows(call.pre.movedim(len(call.batch), -1), call.running) for call in calls]
    return joined([(each == 0).all(0, keepdim=True) for each in inputs]).all(0)


def has_constant_input(calls: Sequence[Call]) -> bool:
    """Return whether some calls had several samples, and all were the same."""
    batches = [call.pre.reshape(call.batch.numel(), -1) for call in calls]
    if sum(map(len, batches)) < 2 or len({batch.shape[1] for batch in batches}) > 1:
        return False
    samples = joined(batches)
    return bool((samples == samples[0]).all())
