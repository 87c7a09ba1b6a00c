"""Leaky integrate-and-fire neurons. Potentials count from rest, and currents are potentials too."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hebb.neurons.model import NeuronModel, State, Value, spike


@dataclass(frozen=True)
class LIF(NeuronModel):
    """The leaky integrate-and-fire neuron, with a refractory time.

        τ dv/dt = I − v;    above the threshold, the neuron puts out 1 and v is held at the reset

    A step integrates exactly for a constant current, then tests the threshold, then resets. A
    refractory time that ends within a step leaves the remaining share of that step's change.

    Args:
        tau: The membrane time constant τ.
        threshold: The potential above which the neuron fires, and so the least current that does.
        reset: The potential after a spike.
        refractory: For how long it stays there.
    """

    tau: Value = 0.02
    threshold: Value = 1.0
    reset: Value = 0.0
    refractory: Value = 0.002

    def __post_init__(self) -> None:
        self.require("positive", tau=self.tau, **{"threshold − reset": self.threshold - self.reset})
        self.require("non-negative", refractory=self.refractory)

    def rest(self) -> dict[str, Value]:
        return {"v": 0.0, "refractory": 0.0}

    def step(self, state: State, current: Tensor, dt: float) -> tuple[Tensor, State]:
        return self.fire(state, current, math.e ** (-dt / self.tau), self.threshold, dt)

    def fire(
        self, state: State, target: Tensor, kept: Value, threshold: Value, dt: float
    ) -> tuple[Tensor, State]:
        """Let v relax toward a target. Return the spikes, v and the refractory time left.

        ``kept`` is the share of their distance that a whole step leaves.
        """
        v = torch.where(state[1] > dt / 2, self.reset, state[0])  # whatever jumps have reached it
        waiting = state[1] - dt
        v = v + waiting.clamp(max=0) * ((kept - 1) / dt) * (target - v)
        fired = spike((v - threshold) / (self.threshold - self.reset))
        reset = fired > 0
        waiting = torch.where(reset, self.refractory, waiting.clamp(min=0))
        return fired, (torch.where(reset, self.reset, v), waiting)


@dataclass(frozen=True)
class AdaptiveLIF(LIF):
    """A :class:`LIF` whose threshold rises with each spike, and falls back slowly.

        threshold + a,    τ_a da/dt = −a,    a ← a + β at a spike

    It is the neuron of Bellec et al., *A solution to the learning dilemma for recurrent networks of
    spiking neurons* (2020). Its memory, and that of its synapses' traces, lasts up to τ_a.

    Args:
        adaptation: β. A neuron with 0 is a plain one.
        tau_adaptation: τ_a.
    """

    adaptation: Value = 0.05
    tau_adaptation: Value = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("finite", adaptation=self.adaptation)
        self.require("positive", tau_adaptation=self.tau_adaptation)

    def rest(self) -> dict[str, Value]:
        return super().rest() | {"a": 0.0}

    def step(self, state: State, current: Tensor, dt: float) -> tuple[Tensor, State]:
        a = state[2] * math.e ** (-dt / self.tau_adaptation)
        kept = math.e ** (-dt / self.tau)
        fired, membrane = self.fire(state, current, kept, self.threshold + a, dt)
        return fired, (*membrane, a + self.adaptation * fired)
