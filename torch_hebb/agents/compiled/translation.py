"""From a network's modules to the stages and layers that the compiled loops run."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from torch_hebb.agents.compiled import handover, program, windows
from torch_hebb.agents.compiled.program import (
    NO_MATRIX,
    NO_PLACES,
    NO_VECTOR,
    F,
    Layer,
    Placed,
    Stage,
)
from torch_hebb.agents.compiled.support import (
    UnsupportedError,
    check_floats,
    check_unhooked,
    check_wrapped,
    require,
    settings_of,
    view,
)
from torch_hebb.agents.pathways import DeepPathway
from torch_hebb.learning.credit.assignment import share_of
from torch_hebb.learning.credit.gains import Gains
from torch_hebb.learning.credit.schemes.feedback import Feedback
from torch_hebb.nn.activations import Tanh
from torch_hebb.nn.conv import DilutedConv2d
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.nn.rnn.layer import DilutedRNN

ACTIVATIONS: dict[type, Callable[[Any], tuple[int, float, float]]] = {
    nn.ReLU: lambda _: (program.RECTIFIER, 0, 0),
    nn.LeakyReLU: lambda module: (program.RECTIFIER, module.negative_slope, 0),
    nn.Tanh: lambda _: (program.TANH, 1, 0),
    Tanh: lambda module: (program.TANH, module.gain, 0),
    nn.Sigmoid: lambda _: (program.SIGMOID, 0, 0),
    nn.Hardtanh: lambda module: (program.CLAMP, module.min_val, module.max_val),
    nn.ReLU6: lambda module: (program.CLAMP, module.min_val, module.max_val),
    nn.ELU: lambda module: (program.ELU, module.alpha, 1),
    nn.SELU: lambda _: (program.ELU, 1.6732632423543772, 1.0507009873554805),
    nn.SiLU: lambda _: (program.SILU, 0, 0),
    nn.GELU: lambda m: (program.GELU if m.approximate == "none" else program.GELU_TANH, 0, 0),
    nn.Softplus: lambda module: (program.SOFTPLUS, module.beta, module.threshold),
    nn.Mish: lambda _: (program.MISH, 0, 0),
}
"""The kind of stage and its two constants."""

POOLS = {
    nn.MaxPool2d: program.MAX_POOL,
    nn.AdaptiveMaxPool2d: program.MAX_POOL,
    nn.AvgPool2d: program.MEAN_POOL,
    nn.AdaptiveAvgPool2d: program.MEAN_POOL,
}


class Translation:
    """The stages of a pathway. Building it raises ``UnsupportedError`` if there can be none.

    The loops check no bounds, so this follows the shape of the activity through every module.
    """

    def __init__(self, pathway: DeepPathway, shape: tuple[int, ...]) -> None:
        self.stages: list[Stage] = []
        self.layers: list[Layer] = []
        self.placed: list[Placed] = []
        self._traces, self._shape = pathway.traces, shape
        self._y, self._heard = np.zeros(math.prod(shape), F), NO_VECTOR
        self._depth, self._parameters = 0, set[int]()
        network = pathway.network
        require(type(network) is Feedback, network, "is not a th.Feedback")
        network.prepare()  # as a plain pass would, for modules that are new or were changed
        self._names, self.rules_of = pathway.traces.names(), network.rules_of
        self._moves_feedback = network.moves_feedback
        self._gains = {(each.norm, each.name): each for each in network.gains() if each.training}
        for module in _leaves(network):
            self._add(module)
        require(self._depth > 0, network, "has no layer that learns")
        if (share := share_of(self._depth)) < 1:
            self.layers = [layer._replace(share=share) for layer in self.layers]

    def _add(self, module: Any) -> None:
        kind = type(module)
        for values in map(id, module.parameters()):
            require(values not in self._parameters, module, "is used twice, or shares its weights")
            self._parameters.add(values)
        if kind in (DilutedLinear, DilutedConv2d, DilutedRNN):
            before, index = self._shape, len(self.stages)
            (self._add_recurrent if kind is DilutedRNN else self._add_layer)(module)
            self._add_activation(module.activation)
            if kind is DilutedRNN:
                self.stages[index] = self.stages[index]._replace(kept=self._y)
            self.placed.append(Placed(module, self.stages[index], self._y, before, self._shape))
        elif kind in (nn.LayerNorm, nn.RMSNorm, nn.GroupNorm):
            self._add_norm(module)
        elif kind in POOLS:
            check_unhooked(module)
            places, weights, shape = windows.of_pooling(module, self._shape)
            self._add_stage(POOLS[kind], shape, places=places, vectors=weights)
        elif kind in (nn.Flatten, nn.Unflatten):
            check_unhooked(module)
            self._shape = tuple(module.forward(torch.from_numpy(self._y).view(self._shape)).shape)
        else:
            self._add_activation(module)

    def _add_stage(
        self,
        kind: int,
        shape: tuple[int, ...],
        constants: tuple[float, float] = (0, 0),
        layers: tuple[Layer, ...] = (),
        places: np.ndarray = NO_PLACES,
        vectors: np.ndarray = NO_MATRIX,
    ) -> None:
        x, told = self._y, self._heard if self._depth > 0 else NO_VECTOR
        self._y, self._heard, kept = np.zeros((3, math.prod(shape)), F)
        numbers = float(constants[0]), float(constants[1])
        self.stages.append(
            Stage(
                kind,
                x,
                self._y,
                told,
                self._heard,
                kept,
                numbers,
                len(self.layers),
                places,
                vectors,
            )
        )
        self.layers += layers
        self._shape = shape
        self._depth += kind <= program.RECURRENT and any(len(layer.trace) for layer in layers)

    def _add_activation(self, module: nn.Module) -> None:
        known = type(module) in ACTIVATIONS or type(module) is nn.Identity
        require(known, module, "has no compiled form")
        check_unhooked(module)
        if type(module) is not nn.Identity:
            kind, a, b = ACTIVATIONS[type(module)](module)
            self._add_stage(kind, self._shape, (a, b))

    def _add_norm(self, module: Any) -> None:
        check_unhooked(module)
        shape, size = self._shape, len(self._y)
        if grouped := type(module) is nn.GroupNorm:
            pools = module.num_groups
            self._check_input(module, shape[:2] == (1, module.num_channels))
        else:
            pools = size // math.prod(module.normalized_shape)
            ending = shape[-len(module.normalized_shape) :]
            self._check_input(module, ending == tuple(module.normalized_shape))
        epsilon = float(np.finfo(F).eps) if module.eps is None else module.eps
        kind = program.RMS_NORM if type(module) is nn.RMSNorm else program.NORM
        self._add_stage(kind, shape, (epsilon, pools), vectors=np.zeros((1, pools), F))
        for name, kind in [("weight", program.GAIN), ("bias", program.SHIFT)]:
            if (values := getattr(module, name, None)) is None:
                continue
            check_floats(module, values)
            row = view(values, shape[1:2] if grouped else module.normalized_shape).reshape(1, -1)
            layer = Layer(row, NO_MATRIX, np.zeros(1, F), NO_MATRIX)
            if (gains := self._gains.get((module, name))) is not None:
                layer = self._learning(
                    layer._replace(plastic=np.ones(row.shape, np.bool_)), gains, module
                )
            self._add_stage(kind, shape, (size // row.size if grouped else 1, 0), (layer,))

    def _add_layer(self, module: Any) -> None:
        check_wrapped(module)
        neurons, inputs = module.shape[:2]
        if type(module) is DilutedLinear:
            self._check_input(module, self._shape[-1] == len(self._y) == inputs)
            kind, places, shape = program.DENSE, NO_PLACES, (*self._shape[:-1], neurons)
        else:
            self._check_input(module, self._shape[:-2] == (1, inputs))
            kind, (places, shape) = program.CONVOLUTION, windows.of_convolution(module, self._shape)
        layer = self._layer(module, places.shape[1] or 1, sends=self._depth > 0)
        self._add_stage(kind, shape, layers=(layer,), places=places)

    def _add_recurrent(self, rnn: Any) -> None:
        check_unhooked(rnn)
        require(rnn.tau is not None, rnn, "has other neurons than leaky ones")
        require(not (rnn.noise or rnn.kick_rate), rnn, "uses noise")
        require(rnn.training and rnn.stateful, rnn, "is not stateful and in training mode")
        self._check_input(rnn, self._shape == (1, rnn.input_size))
        layers, size = [], rnn.hidden_size
        for projection, sends in zip(rnn.projections, (self._depth > 0, False), strict=True):
            check_wrapped(projection, ["time_dim"])
            layer = self._layer(projection, 1, sends=sends)
            earlier, bias = np.zeros_like(layer.trace), np.zeros_like(layer.bias_trace)
            layers.append(layer._replace(earlier=earlier, earlier_bias=bias))
        vectors = np.zeros((2, size), F)
        vectors[0] = np.minimum(rnn.dt / view(rnn.tau, (size,)), 1)
        self._add_stage(program.RECURRENT, (1, size), layers=tuple(layers), vectors=vectors)

    def _layer(self, module: Any, positions: int, *, sends: bool) -> Layer:
        shape, feedback = tuple(module.shape), module.feedback
        rows = shape[0], math.prod(shape[1:])
        if sends and type(self.placed[-1].module) is DilutedRNN:  # the loops broadcast no credit
            require(module.mask.any(0).all(), module, "leaves a recurrent neuron unread")
        require(feedback is not None or not sends, module, "has no feedback synapses yet")
        check_floats(module, module.threshold, *([] if feedback is None else [feedback]))
        layer = Layer(
            view(module.weight, shape).reshape(rows),
            NO_MATRIX if feedback is None else view(feedback, shape).reshape(rows),
            view(module.threshold, shape[:1]),
            np.zeros((rows[1], positions), F),
        )
        if not (self.rules_of(module) and module.any_plastic):
            return layer
        require(module in self._names, module, "had no rule when the agent was built")
        plastic = (view(module.plastic, shape) & view(module.mask, shape)).reshape(rows)
        follows = feedback is not None and self._moves_feedback
        return self._learning(
            layer._replace(plastic=plastic, feedback_learns=follows), module, module
        )

    def _learning(self, layer: Layer, learner: Any, module: nn.Module) -> Layer:
        """Return a layer with the rule and the traces of a plastic layer or of a norm's gains."""
        rules, (name,) = self.rules_of(learner), self._names[learner]
        rate, decay, window, saturation = settings_of(rules, module)
        if isinstance(learner, Gains):  # which keep no running means, and do not decay
            decay, window = 0.0, 1.0
        state = handover.learning_state(learner, rules, self._traces, name)
        return layer._replace(rule=(rate, decay, window, saturation), **state)

    def _check_input(self, module: nn.Module, fits: bool) -> None:
        if not fits:
            raise UnsupportedError(module, f"gets an input of shape {self._shape}")


def _leaves(sequence: Any) -> Iterator[nn.Module]:
    check_unhooked(sequence)
    for module in sequence:
        yield from _leaves(module) if type(module) is nn.Sequential else [module]
