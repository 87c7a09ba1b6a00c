"""What the monitor keeps of one layer from entry to entry, and what it writes of it."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor, nn

from torch_hebb.learning.monitor import neurons, pictures, stabilities, weights
from torch_hebb.learning.monitor.passes import Call, Passes, silent_inputs, states_in
from torch_hebb.learning.monitor.populations import populations_of
from torch_hebb.learning.monitor.stabilities import Answers, Memory, Stabilities
from torch_hebb.nn.embedding import DilutedEmbedding
from torch_hebb.synapses.rewiring import Rewiring


class Watch:
    """Follows one layer. Its weights count as frozen until it has a rule or they move."""

    def __init__(self, name: str, passes: Passes) -> None:
        self._name, self._layer, self._passes = name, passes.layers[name], passes
        self._is_memory = isinstance(self._layer, Memory)
        self._checksum, self._has_moved = weights.checksum(self._layer), False
        self._before = self._layer.weight.detach().clone() if self._layer.any_plastic else None
        self._grown = 0
        self._answers: Answers | None = None
        self._stabilities: Stabilities | None = None
        self._response: Tensor | None = None
        self._populations: np.ndarray | None = None
        self._layer.follow(self)

    def rewired(self, layer: nn.Module, rewiring: Rewiring) -> None:
        """Count the new synapses. :func:`rewire` calls this."""
        self._grown += int(rewiring.grown.sum())
        if self._before is not None:
            self._before = rewiring.carry(self._before)

    def expect_entry(self) -> None:
        """Copy the weights before a step that is to be written, which gives its size."""
        self._before = self._layer.weight.detach().clone() if self._is_followed else None

    def entries(self, *, first: bool, detailed: bool, punished: bool) -> neurons.Entries:
        """Yield the layer's curves, and in a detailed entry its histograms and its wiring too."""
        name, layer = self._name, self._layer
        self._has_moved = self._has_moved or weights.checksum(layer) != self._checksum
        before, self._before = self._before if self._is_followed else None, None
        grown, self._grown = self._grown, 0
        if self._is_followed or first:
            yield from weights.of_weights(name, layer, before, detailed)
            if detailed or grown:
                yield from weights.of_wiring(name, layer, grown)
        if name in self._passes.populations:
            yield from self._of_neurons(detailed, punished)

    def pictures(self, *, first: bool) -> Iterator[tuple[str, np.ndarray | None]]:
        """Yield tags with pictures of the last entry."""
        name, layer, in_time = self._name, self._layer, self._name in self._passes.in_time
        if self._response is not None:
            yield f"activity/{name}/map", pictures.of_activity(name, self._response, "patterns")
        elif name in self._passes.populations and (last := self._passes.last(name)) is not None:
            calls = self._passes.recent(name)[::-1]
            if in_time:  # the first trial, over as many calls as are kept
                calls = calls if last.batch[1] == 1 else [last]
                calls = [_first_trial(call) for call in calls]
            if len(states := states_in(calls)):
                across = "time steps of one trial" if in_time else "samples"
                yield f"activity/{name}/map", pictures.of_activity(name, states, across)
        if self._stabilities is not None:
            yield f"stability/{name}/histogram", pictures.of_stabilities(name, self._stabilities)
        if self._has_moved or first:
            if first and (in_time or self._is_memory):  # so that each neuron keeps its place
                parameters = vars(self._passes.in_time[name].neurons).values() if in_time else ()
                self._populations = populations_of(layer, parameters)
            yield f"weights/{name}/matrix", pictures.of_weights(name, layer, self._populations)
            if self._populations is not None:
                yield f"weights/{name}/spectrum", pictures.of_spectrum(name, layer)

    @property
    def _is_followed(self) -> bool:
        return self._has_moved or self._layer.learns

    def _of_neurons(self, detailed: bool, punished: bool) -> neurons.Entries:
        name, layer = self._name, self._layer
        found = stabilities.of_memory(layer) if self._is_memory else None
        self._stabilities, self._response = found or (None, None)
        if (states := self._response) is not None:
            yield from neurons.of_firing(name, layer, states, detailed, punished)
            yield from neurons.of_range(name, layer, states)
        elif (last := self._passes.last(name)) is not None:
            calls = self._passes.recent(name)
            yield from neurons.of_firing(name, layer, last.states, detailed, punished)
            yield from neurons.of_range(name, layer, states_in(calls))
            if not neurons.is_linear(layer):
                self._judge_answers(last, calls)
            elif not isinstance(layer, DilutedEmbedding):
                # Its activation lies outside it, so a dead neuron shows only in the next input.
                yield f"activity/{name}/dead_inputs", silent_inputs(calls).float().mean()
        if self._stabilities is not None:
            yield from self._stabilities.entries(name)

    def _judge_answers(self, last: Call, calls: list[Call]) -> None:
        """Judge the answers of the entry before, or at first those that led to the last update."""
        layer = self._layer
        if self._is_memory or self._name in self._passes.in_time or not self._is_followed:
            return
        earlier, self._answers = self._answers, Answers.of(layer, calls)
        if earlier is None and stabilities.is_outdated(layer, last):
            earlier = self._answers
        if earlier is not None and self._has_moved:
            self._stabilities = earlier.stabilities(layer)


def _first_trial(call: Call) -> Call:
    running = None if call.running is None else call.running[:1]
    return call._replace(post=call.post[:1], running=running)
