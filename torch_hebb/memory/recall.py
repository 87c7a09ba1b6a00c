"""One step of a memory's dynamics, in each of its forms."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from torch_hebb.functional.patterns import as_tensor
from torch_hebb.nn.activations import KWinners, coding_of
from torch_hebb.nn.arguments import check_activation
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.synapses.base import Synapses

STEPS = 100
"""The default limit on the steps of a recall."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Dynamics:
    """A :data:`~torch_hebb.functional.dynamics.Step` that reads the memory and never writes to it.

    ``order`` lists the neurons of a sequential sweep; with None, they all move at once.
    ``clamp`` has a row for every cue.
    """

    memory: PlasticLayer
    offset: float
    activation: nn.Module
    order: list[int] | None = None
    clamp: Tensor | None = None
    temperature: float = 0.0
    generator: torch.Generator | None = None

    def __post_init__(self) -> None:
        if self.order is not None and isinstance(self.activation, KWinners):
            raise ValueError(
                "KWinners compares all neurons at once, so it has no sequential dynamics; "
                "leave sequential=False"
            )

    def __call__(self, states: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        held = None if self.clamp is None else self.clamp[rows]
        threshold = self.memory.threshold
        if self.temperature:
            threshold = threshold + self._thermal_noise(states)
        if self.order is not None:
            return self._sweep(self.order, states, threshold.expand_as(states), held)
        potential = self._synapses.weigh(self._weight, self._shifted(states))
        following = self.activation(potential.sub_(threshold)).to(states.dtype)
        return following if held is None else torch.where(held, states, following)

    @cached_property
    def _synapses(self) -> Synapses:
        return self.memory.synapses

    @cached_property
    def _weight(self) -> Tensor:
        return self._synapses.conducting()

    def _shifted(self, states: Tensor) -> Tensor:
        return states - self.offset if self.offset else states

    def _sweep(
        self, order: list[int], states: Tensor, threshold: Tensor, held: Tensor | None
    ) -> Tensor:
        states = states.T.clone(memory_format=torch.contiguous_format)  # a neuron's values adjoin
        memory, weight = self.memory, self._weight
        pointers = memory.row_pointers.tolist() if memory.sparse else []
        for neuron in order:
            if memory.sparse:
                entries = slice(pointers[neuron], pointers[neuron + 1])
                potential = weight[entries] @ self._shifted(states[memory.columns[entries]])
            else:
                potential = weight[neuron] @ self._shifted(states)
            state = self.activation((potential - threshold[:, neuron]).unsqueeze(1)).squeeze(1)
            states[neuron] = state if held is None else states[neuron].where(held[:, neuron], state)
        return states.T.contiguous()

    def _thermal_noise(self, states: Tensor) -> Tensor:
        """Draw logistic noise for the threshold, which gives two-state neurons Glauber dynamics."""
        device = states.device if self.generator is None else self.generator.device
        draws = torch.rand(states.shape, generator=self.generator, device=device)
        gap = 1 - coding_of(self.activation).value
        return draws.logit_(eps=1e-7).mul_(self.temperature / gap).to(states)


def recall_activation(activation: nn.Module | None, memory: PlasticLayer) -> nn.Module:
    """Return the activation to recall with, which must have the coding of the memory."""
    if activation is None:
        return memory.activation
    coding = coding_of(check_activation(activation, memory.in_features))
    if coding is not memory.coding:
        raise ValueError(
            f"this memory's states are {memory.coding}, but {activation} gives {coding}; "
            "th.Tanh suits a ±1 memory and nn.Sigmoid a 0/1 one"
        )
    return activation


def sweep_order(sequential: bool | Tensor, neurons: int) -> list[int] | None:
    """Return the order of the neurons that the argument ``sequential`` stands for."""
    if isinstance(sequential, bool):
        return list(range(neurons)) if sequential else None
    order = as_tensor(sequential, "sequential")
    whole = order.ndim == 1 and not order.is_floating_point()
    if not whole or sorted(order.tolist()) != list(range(neurons)):
        raise ValueError(
            f"sequential must be a bool or an order of the neurons, as torch.randperm({neurons}); "
            f"got {sequential!r}"
        )
    return order.tolist()


def clamp_like(clamp: Tensor, cues: Tensor) -> Tensor:
    """Return ``clamp``, broadcast to the shape of ``cues``."""
    clamp = as_tensor(clamp, "clamp").to(cues.device)
    if clamp.dtype != torch.bool:
        raise TypeError(f"clamp must be bool, True where a cue is known, got {clamp.dtype}")
    try:
        return clamp.expand_as(cues)
    except RuntimeError:
        raise ValueError(
            f"clamp must broadcast to the cues' shape {tuple(cues.shape)}, got {tuple(clamp.shape)}"
        ) from None
