"""The integrate-and-fire neuron whose synapses open conductances."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_hebb.neurons.lif import LIF
from torch_hebb.neurons.model import State, Value


@dataclass(frozen=True)
class ConductanceLIF(LIF):
    """A :class:`LIF` with an excitatory and an inhibitory conductance.

        τ dv/dt = −v + bias + g_e (E_e − v) + g_i (E_i − v),    τ_k dg_k/dt = I_k / |E_k| − g_k

    The conductances are in units of the leak's. Both inputs I_k are at least 0, and each is the
    size of the current that it would drive at rest, so weights mean what they do for a ``LIF``.
    The default potentials are a rest of −60, a threshold of −50 and reversals of 0 and −80 mV.

    Args:
        tau_e: The time constant of the excitatory conductance.
        tau_i: That of the inhibitory one.
        reversal_e: E_e, above rest.
        reversal_i: E_i, below rest.
        bias: A constant current.
    """

    tau_e: Value = 0.005
    tau_i: Value = 0.01
    reversal_e: Value = 6.0
    reversal_i: Value = -2.0
    bias: Value = 0.0
    receptors: ClassVar[tuple[str, ...]] = ("e", "i")
    signed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("positive", tau_e=self.tau_e, tau_i=self.tau_i, reversal_e=self.reversal_e)
        self.require("positive", **{"−reversal_i": -self.reversal_i})
        self.require("finite", bias=self.bias)

    def rest(self) -> dict[str, Value]:
        return super().rest() | {"g_e": 0.0, "g_i": 0.0}

    def step(self, state: State, current: Any, dt: float) -> tuple[Tensor, State]:
        excitation, inhibition = current
        g_e = torch.lerp(excitation / self.reversal_e, state[2], math.e ** (-dt / self.tau_e))
        g_i = torch.lerp(-inhibition / self.reversal_i, state[3], math.e ** (-dt / self.tau_i))
        total = 1 + g_e + g_i
        target = (self.bias + g_e * self.reversal_e + g_i * self.reversal_i) / total
        kept = torch.exp(-dt / self.tau * total)
        fired, membrane = self.fire(state, target, kept, self.threshold, dt)
        return fired, (*membrane, g_e, g_i)
