"""Short-term depression and facilitation of the terminals of an axon."""

import math
from dataclasses import dataclass

from torch import Tensor

from torch_hebb.neurons.model import NeuronModel, State, Value


@dataclass(frozen=True)
class ShortTermPlasticity(NeuronModel):
    """The share of its transmitter that a terminal releases at each spike.

        at a spike, u ← u + U (1 − u), it releases u x, and x ← x − u x
        in between, τ_f du/dt = −u and τ_d dx/dt = 1 − x

    The model is that of Tsodyks, Pawelzik and Markram, *Neural networks with dynamic synapses*
    (1998). Give it to a :class:`Projection` as ``release``. Its output is u x / U, so a weight is
    the effect of a first spike. The defaults depress; a terminal with ``use=0.1``,
    ``tau_depression=0.1`` and ``tau_facilitation=1`` facilitates.

    Args:
        use: U, the share that a rested terminal releases.
        tau_depression: τ_d, in which the resources x recover.
        tau_facilitation: τ_f, in which u falls back.
    """

    use: Value = 0.5
    tau_depression: Value = 0.8
    tau_facilitation: Value = 0.001

    def __post_init__(self) -> None:
        self.require("positive", **vars(self))
        self.require("non-negative", **{"1 − use": 1 - self.use})

    def rest(self) -> dict[str, Value]:
        return {"x": 1.0, "u": 0.0}

    def step(self, state: State, current: Tensor, dt: float) -> tuple[Tensor, State]:
        x = 1 - (1 - state[0]) * math.e ** (-dt / self.tau_depression)
        u = state[1] * math.e ** (-dt / self.tau_facilitation)
        fired = current.clamp(0, 1)
        u = u + fired * self.use * (1 - u)
        released = fired * u * x
        return released / self.use, (x - released, u)
