"""The integrate-and-fire neuron whose synapses give currents that fade."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_hebb.neurons.lif import LIF
from torch_hebb.neurons.model import State, Value


@dataclass(frozen=True)
class CurrentLIF(LIF):
    """A :class:`LIF` with an excitatory and an inhibitory synaptic current.

        τ dv/dt = −v + bias + i_e − i_i,    τ_k di_k/dt = I_k − i_k

    Both inputs I_k are at least 0.

    Args:
        tau_e: The time constant of the excitatory current.
        tau_i: That of the inhibitory one.
        bias: A constant current.
    """

    tau_e: Value = 0.005
    tau_i: Value = 0.01
    bias: Value = 0.0
    receptors: ClassVar[tuple[str, ...]] = ("e", "i")
    signed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("positive", tau_e=self.tau_e, tau_i=self.tau_i)
        self.require("finite", bias=self.bias)

    def rest(self) -> dict[str, Value]:
        return super().rest() | {"i_e": 0.0, "i_i": 0.0}

    def step(self, state: State, current: Any, dt: float) -> tuple[Tensor, State]:
        i_e = torch.lerp(current[0], state[2], math.e ** (-dt / self.tau_e))
        i_i = torch.lerp(current[1], state[3], math.e ** (-dt / self.tau_i))
        kept = math.e ** (-dt / self.tau)
        fired, membrane = self.fire(state, self.bias + i_e - i_i, kept, self.threshold, dt)
        return fired, (*membrane, i_e, i_i)
