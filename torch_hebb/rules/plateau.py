"""Behavioural-timescale synaptic plasticity, which forms a place field in one trial."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_hebb.rules.base import Activity, Factors, Rule
from torch_hebb.rules.chains import Chain, chain
from torch_hebb.rules.transform import State, Transform


@dataclass(frozen=True)
class PlateauOverlap(Rule):
    """The overlap of a slow trace of each input with a slow trace of a dendritic plateau.

        τ_e de_j/dt = x_j − e_j,    τ_s ds_i/dt = λ x_i − s_i,    overlap_ij = s_i e_j

    The postsynaptic state x_i is 1 during a plateau, and the inputs x_j lie in [0, 1]. λ makes s
    reach 1 at the end of a plateau. It takes one time step in each update. See :func:`btsp`.

    Args:
        dt: The length of a step, in seconds.
        tau_eligibility: τ_e.
        tau_instruction: τ_s.
        plateau: How long a plateau lasts.
    """

    dt: float = 0.01
    tau_eligibility: float = 0.9
    tau_instruction: float = 0.5
    plateau: float = 0.3
    scaled: ClassVar[bool] = False
    unsupervised: ClassVar[bool] = True
    ordered: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not all(0 < time < math.inf for time in vars(self).values()):
            raise ValueError(f"all times must be positive, in seconds, got {self!r}")

    def factors(self, activity: Activity) -> Factors:
        traces = self.next_traces(activity)
        return Factors(post=traces["instruction"], pre=traces["eligibility"])

    def next_traces(self, activity: Activity) -> State:
        if len(activity.pre) != 1:
            raise ValueError(
                "behavioural-timescale plasticity is not linear in the overlap, so samples cannot "
                f"be summed; update after each step of one trial, got {len(activity.pre)} samples"
            )
        peak = -math.expm1(-self.plateau / self.tau_instruction)
        return {
            "eligibility": self._follow(
                activity, "eligibility", activity.pre, self.tau_eligibility
            ),
            "instruction": self._follow(
                activity, "instruction", activity.post / peak, self.tau_instruction
            ),
        }

    def _follow(self, activity: Activity, name: str, signal: Tensor, tau: float) -> Tensor:
        trace = activity.traces.get(name, torch.zeros_like(signal))
        return trace.lerp(signal, -math.expm1(-self.dt / tau))


@dataclass(frozen=True)
class Bidirectional(Transform):
    """Turn an overlap into potentiation of weak synapses and depression of strong ones.

        dw/dt = (highest − w) k₊ q₊(overlap) − w k₋ q₋(overlap)

    Each q is a sigmoid that is rescaled to run from q(0) = 0 to q(1) = 1. Depression sets in at a
    smaller overlap than potentiation does. See :func:`btsp`.

    Args:
        dt: The length of a step, in seconds.
        highest: The largest weight.
        potentiation: k₊ in 1/s, and the midpoint and the steepness of q₊.
        depression: The same for k₋ and q₋.
    """

    dt: float = 0.01
    highest: float = 4.0
    potentiation: tuple[float, float, float] = (2.3, 0.24, 30.0)
    depression: tuple[float, float, float] = (0.33, 0.09, 100.0)

    def __post_init__(self) -> None:
        if not 0 < self.dt * (self.potentiation[0] + self.depression[0]) <= 1:
            raise ValueError(
                f"dt · (k₊ + k₋) must be in (0, 1], or a step would overshoot; got {self!r}"
            )

    def update(self, change: Tensor, weight: Tensor, state: State) -> tuple[Tensor, State]:
        up, down = _speed(change, *self.potentiation), _speed(change, *self.depression)
        return self.dt * ((self.highest - weight) * up - weight * down), state


def _speed(overlap: Tensor, rate: float, midpoint: float, steepness: float) -> Tensor:
    least, most = torch.sigmoid(steepness * (overlap.new_tensor([0, 1]) - midpoint))
    level = torch.sigmoid(steepness * (overlap.clamp(0, 1) - midpoint))
    return rate * (level - least) / (most - least)


def btsp(dt: float = 0.01, highest: float = 4.0) -> Chain:
    """Return behavioural-timescale synaptic plasticity: ``PlateauOverlap``, then ``Bidirectional``.

    One plateau potential strengthens the inputs that were active within seconds of it: Bittner et
    al., *Behavioral time scale synaptic plasticity underlies CA1 place fields* (2017). The model is
    that of Milstein et al., *Bidirectional synaptic plasticity rapidly modifies hippocampal
    representations* (2021). Give the plateau as ``post`` to ``impose``, at every step.

    Args:
        dt: The length of a step, in seconds.
        highest: The largest weight.
    """
    return chain(PlateauOverlap(dt), Bidirectional(dt, highest))
