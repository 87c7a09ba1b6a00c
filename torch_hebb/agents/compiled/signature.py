"""Telling whether a network is still the one that was translated.

In a user's own loop every step is a call of the agent, and translating the networks anew would take
ten times as long as the step.
"""

import operator
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb import _host
from torch_hebb._fast_paths import hooked
from torch_hebb.agents.pathways import DeepPathway
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.rnn.layer import DilutedRNN


class Signature:
    """All the settings and tensors of a pathway, as they are now."""

    def __init__(self, pathway: DeepPathway) -> None:
        network, traces = pathway.network, pathway.traces
        self._objects: list[Any] = [network, traces, pathway.image, network.rule]
        self._values: list[Any] = [traces.decay, network.moves_feedback]
        self._add(*traces.buffers())
        waiting: list[nn.Module] = [network]
        for each in waiting:
            waiting += [child for child in each._modules.values() if child is not None]
            self._values += type(each), each.training, hooked(each)
            self._add(*each._parameters.values(), *each._buffers.values())
            if isinstance(each, PlasticLayer):
                self._objects.append(each.rules)
                self._values.append(each.options())
                self._add(*(kept for state in each.states.values() for kept in state.values()))
            elif isinstance(each, DilutedRNN):
                self._values += each.dt, each.stateful, each.noise, each.kick_rate
            elif each is not network:  # torch's modules keep their settings as plain attributes
                self._objects += each.__dict__.values()
        self._objects += waiting

    def _add(self, *tensors: Tensor | None) -> None:
        self._objects += tensors
        for tensor in tensors:
            if tensor is not None:
                self._values += tensor.data_ptr(), tensor.requires_grad, _host.version(tensor)
                if tensor.dtype is torch.bool and tensor.is_cpu:  # .data leaves no version
                    self._values.append(tensor.numpy().tobytes())

    def matches(self, other: "Signature") -> bool:
        return (
            self._values == other._values
            and len(self._objects) == len(other._objects)
            and all(map(operator.is_, self._objects, other._objects))
        )
