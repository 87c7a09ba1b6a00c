"""Izhikevich's neuron, whose four parameters give most firing patterns of the cortex."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hebb.neurons.model import NeuronModel, State, Value, spike

PEAK, REST, MILLISECOND = 30.0, -65.0, 0.001


@dataclass(frozen=True)
class Izhikevich(NeuronModel):
    """The neuron of Izhikevich, *Simple model of spiking neurons* (2003), eqs. 1 to 3.

        v′ = 0.04 v² + 5 v + 140 − u + I,    u′ = a (b v − u);    above 30, v ← c and u ← u + d

    The parameters and the current are the paper's, in millivolts and milliseconds; ``dt`` is in
    seconds, and at most 0.001. The potential takes two half steps, and stops at the peak. The
    default is a regular spiking cell, which fires from a current of about 4. A fast spiking one
    has ``a=0.1`` and ``d=2``.

    Args:
        a: The rate of the recovery variable u.
        b: How strongly u follows v.
        c: The potential after a spike.
        d: What a spike adds to u.
    """

    a: Value = 0.02
    b: Value = 0.2
    c: Value = REST
    d: Value = 8.0

    def __post_init__(self) -> None:
        self.require("finite", a=self.a, b=self.b, c=self.c, d=self.d)

    def check(self, neurons: int, dt: float) -> None:
        super().check(neurons, dt)
        if dt > MILLISECOND * (1 + 1e-6):
            raise ValueError(f"Izhikevich's neuron needs a dt of at most 0.001 s, got {dt:g}")

    def rest(self) -> dict[str, Value]:
        return {"v": REST, "u": self.b * REST}

    def step(self, state: State, current: Tensor, dt: float) -> tuple[Tensor, State]:
        (v, u), milliseconds = state, dt / MILLISECOND
        for _ in range(2):
            v = v.clamp(max=PEAK)
            v = v + milliseconds / 2 * (0.04 * v * v + 5 * v + 140 - u + current)
        u = u + milliseconds * self.a * (self.b * v.clamp(max=PEAK) - u)
        fired = spike((v - PEAK) / (PEAK - REST))
        return fired, (torch.where(fired > 0, self.c, v), u + self.d * fired)
