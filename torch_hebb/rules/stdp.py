"""Spike-timing-dependent plasticity. Each term has a spike on one side and a trace on the other."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from torch_hebb.rules.base import Activity, Factors, Rule
from torch_hebb.rules.transform import State


@dataclass(frozen=True)
class SpikeTiming(Rule):
    """The base of rules that read exponential traces of the spikes on both sides of a synapse.

    An input that arrives in the step in which the neuron fires counts as having come first. Rates
    are in the unit of the weights.

    Args:
        dt: The length of a step in seconds, for a layer outside a :class:`Circuit`.
        nearest: Whether a spike sets its traces to 1, so that only the last spike counts. By
            default it adds 1.
    """

    dt: float | None = field(default=None, kw_only=True)
    nearest: bool = field(default=False, kw_only=True)
    scaled: ClassVar[bool] = False
    unsupervised: ClassVar[bool] = True
    ordered: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        times = [*self.time_constants().values(), 1.0 if self.dt is None else self.dt]
        if not all(0 < time < math.inf for time in times):
            raise ValueError(f"all times must be positive, in seconds, got {self!r}")

    @abstractmethod
    def time_constants(self) -> Mapping[str, float]:
        """Return that of each trace. A name that begins with "pre" follows the inputs."""

    def trace(self, activity: Activity, name: str) -> tuple[Tensor, Tensor]:
        """Return a trace for each row of the activity, before and after the spikes of that row."""
        if (dt := activity.dt or self.dt) is None:
            raise ValueError(f"outside a Circuit, {type(self).__name__} needs the step as dt=")
        spikes = activity.pre if name.startswith("pre") else activity.post
        kept, streams = math.exp(-dt / self.time_constants()[name]), activity.streams
        steps = [spikes] if len(spikes) == streams else spikes.split(streams)
        level = activity.traces[name] if name in activity.traces else torch.zeros_like(steps[0])
        if len(level) != streams:
            raise ValueError(
                f"the traces are those of {len(level)} trials, but this batch has {streams}; call "
                "reset_traces() before new trials"
            )
        before, after = [], []
        for fired in steps:
            before.append(level := kept * level)
            after.append(level := torch.maximum(level, fired) if self.nearest else level + fired)
        return (before[0], level) if len(steps) == 1 else (torch.cat(before), torch.cat(after))

    def next_traces(self, activity: Activity) -> State:
        last = slice(-activity.streams, None)
        return {name: self.trace(activity, name)[1][last] for name in self.time_constants()}


@dataclass(frozen=True)
class PairSTDP(SpikeTiming):
    """Strengthen an input that comes before the neuron's spike, and weaken one that comes after.

        Δw = η exp(−Δt / τ₊) if Δt = t_post − t_pre ≥ 0,    else −η α exp(Δt / τ₋)

    This is eq. 1 of Song, Miller and Abbott, *Competitive Hebbian learning through
    spike-timing-dependent synaptic plasticity* (2000). The layer's ``bounds`` make it additive, and
    a chain with :class:`SoftBounds` multiplicative.

    Args:
        rate: η, the largest gain from one pair.
        depression: α, the largest loss as a multiple of that.
        tau_plus: τ₊.
        tau_minus: τ₋.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(1, 1, hebbian=PairSTDP(1.0, dt=0.02), time_dim=0)
        >>> _ = layer.weight.zero_()
        >>> layer.impose(pre=torch.tensor([[1.0], [0]]), post=torch.tensor([[0.0], [1]]))
        >>> layer.hebbian_update()
        >>> round(layer.weight.item(), 3)  # 1 / e
        0.368
    """

    rate: float = 0.01
    depression: float = 1.05
    tau_plus: float = 0.02
    tau_minus: float = 0.02

    def time_constants(self) -> Mapping[str, float]:
        return {"pre": self.tau_plus, "post": self.tau_minus}

    def factors(self, activity: Activity) -> list[Factors]:
        (_, pre), (post, _) = self.trace(activity, "pre"), self.trace(activity, "post")
        return [Factors(activity.post, pre), Factors(-self.depression * post, activity.pre)]


@dataclass(frozen=True)
class TripletSTDP(SpikeTiming):
    """STDP in which an earlier spike on the same side adds to the effect of a pair.

        at the neuron's spike, Δw = η r₁ (A₂⁺ + A₃⁺ o₂);    at an input, Δw = −η o₁ (A₂⁻ + A₃⁻ r₂)

    r₁ and r₂ are traces of the input, and o₁ and o₂ of the neuron. These are eqs. 3 and 4 of
    Pfister and Gerstner, *Triplets of spikes in a model of spike timing-dependent plasticity*
    (2006). The defaults are their fit to the visual cortex, where potentiation needs high rates.

    Args:
        rate: η.
        potentiation: A₂⁺ and A₃⁺.
        depression: A₂⁻ and A₃⁻.
        tau_pre: The time constants of r₁ and r₂.
        tau_post: Those of o₁ and o₂.
    """

    rate: float = 1.0
    potentiation: tuple[float, float] = (5e-10, 6.2e-3)
    depression: tuple[float, float] = (7e-3, 2.3e-4)
    tau_pre: tuple[float, float] = (0.0168, 0.101)
    tau_post: tuple[float, float] = (0.0337, 0.125)

    def time_constants(self) -> Mapping[str, float]:
        names = "pre", "pre_slow", "post", "post_slow"
        return dict(zip(names, (*self.tau_pre, *self.tau_post), strict=True))

    def factors(self, activity: Activity) -> list[Factors]:
        (_, r1), (r2, _), (o1, _), (o2, _) = (
            self.trace(activity, name) for name in self.time_constants()
        )
        (pair_up, triplet_up), (pair_down, triplet_down) = self.potentiation, self.depression
        return [
            Factors(activity.post * (pair_up + triplet_up * o2), r1),
            Factors(-o1, activity.pre * (pair_down + triplet_down * r2)),
        ]


@dataclass(frozen=True)
class InhibitorySTDP(SpikeTiming):
    """Let inhibition grow until it holds each neuron at a target rate ρ.

        Δ|w| = η exp(−|Δt| / τ) for each pair of spikes,    and −2 η ρ τ for each input

    This is the rule of Vogels et al., *Inhibitory plasticity balances excitation and inhibition in
    sensory pathways and memory networks* (2011). Give the layer a bound at zero.

    Args:
        rate: η.
        target: ρ, in hertz.
        tau: τ.
        sign: The sign of the weights: −1, or 1 if they reach an inhibitory receptor.
    """

    rate: float = 0.01
    target: float = 3.0
    tau: float = 0.02
    sign: int = -1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sign not in (-1, 1) or not 0 <= self.target < math.inf:
            raise ValueError(f"sign must be −1 or 1, and target at least 0, got {self!r}")

    def time_constants(self) -> Mapping[str, float]:
        return {"pre": self.tau, "post": self.tau}

    def factors(self, activity: Activity) -> list[Factors]:
        (_, pre), (post, _) = self.trace(activity, "pre"), self.trace(activity, "post")
        excess = post - 2 * self.target * self.tau
        return [
            Factors(activity.post, self.sign * pre),
            Factors(excess, self.sign * activity.pre),
        ]
