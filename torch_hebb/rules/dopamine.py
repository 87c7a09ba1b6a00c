"""An eligibility trace in each synapse, and the dopamine-modulated STDP that it makes."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_hebb.rules.chains import Chain, chain
from torch_hebb.rules.stdp import PairSTDP
from torch_hebb.rules.transform import State, Transform


@dataclass(frozen=True)
class Eligibility(Transform):
    """Hold a rule's changes in a fading trace, which a later signal turns into weight.

        c ← c exp(−t / τ) + change,    Δw = signal · c

    t is the time that the update covers, so changes within one update fade alike.

    Args:
        tau: τ, in seconds.
    """

    tau: float = 1.0
    modulated: ClassVar[bool] = True
    reads_weight: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not 0 < self.tau < math.inf:
            raise ValueError(f"tau must be positive, in seconds, got {self.tau}")

    def init(self, weight: Tensor) -> State:
        return {"trace": torch.zeros_like(weight)}

    def update(self, change: Tensor, weight: Tensor, state: State) -> tuple[Tensor, State]:
        trace = state["trace"] * torch.exp(-state["seconds"] / self.tau) + change
        return state["signal"] * trace, {"trace": trace}


def dopamine_stdp(rate: float = 0.1, depression: float = 1.5, tau: float = 1.0) -> Chain:
    """Return dopamine-modulated STDP: :class:`PairSTDP`, then :class:`Eligibility`.

    This is the rule of Izhikevich, *Solving the distal reward problem through linkage of STDP and
    dopamine signaling* (2007), eqs. 1 and 2. The signal of an update is the dopamine that acts in
    it: the concentration times the length of a step, or a whole reward at once.

    Args:
        rate: The most that one pair of spikes adds to the trace.
        depression: The most that one takes from it, as a multiple of that.
        tau: The trace's time constant, in seconds.
    """
    return chain(PairSTDP(rate, depression, nearest=True), Eligibility(tau))
