"""The leaky rate neuron."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_hebb.neurons.model import NeuronModel, State, Value


@dataclass(frozen=True)
class Leaky(NeuronModel):
    """A potential that follows its input, and a rate that is a function of it.

        x ← x + (dt / τ) (I − x),    r = φ(x)

    It is the neuron of a :class:`DilutedRNN` that is given no other.

    Args:
        tau: The time constant τ, which no step may exceed.
        activation: φ. By default it is tanh.
    """

    tau: Value = 0.1
    activation: nn.Module | Callable[[Tensor], Tensor] | None = None

    def check(self, neurons: int, dt: float) -> None:
        super().check(neurons, dt)
        self.require("non-negative", **{"tau − dt": self.tau * (1 + 1e-6) - dt})

    def rest(self) -> dict[str, Value]:
        return {"x": 0.0}

    def step(self, state: State, current: Tensor, dt: float) -> tuple[Tensor, State]:
        x = torch.lerp(state[0], current, dt / self.tau)
        return self.first_output((x,)), (x,)

    def first_output(self, state: State) -> Tensor:
        return (torch.tanh if self.activation is None else self.activation)(state[0])
