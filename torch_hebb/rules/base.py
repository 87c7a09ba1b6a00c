"""What a rule sees, what it returns, and the class that every rule derives from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_hebb._checks import check_number


@dataclass(frozen=True, eq=False, kw_only=True)
class Activity:
    """What the neurons on the two sides of a layer did in one batch, one row a sample.

    In a convolution, every position of every image is a sample and ``pre`` holds its patch.

    Attributes:
        pre: x_j, the presynaptic states, ``(samples, in)``.
        post: x_i, the postsynaptic states, ``(samples, out)``.
        potential: h_i, ``(samples, out)``.
        threshold: θ_i, ``(out,)``.
        plastic_sum: Maps ``(samples, in)`` values v to Σ_k v_k / c_ik over each neuron's plastic
            synapses. A rule that calls it is not local.
        firing_level: A neuron counts as firing when its state exceeds this.
        winner_share: The fraction of the neurons that the activation lets fire, if it fixes one.
        streams: How many consecutive rows share a time step. The rows are in the order of time,
            which is the layer's ``time_dim``, or without one the input's first dimension.
        traces: What this rule's :meth:`Rule.next_traces` returned last time; at first, nothing.
    """

    pre: Tensor
    post: Tensor
    potential: Tensor
    threshold: Tensor
    plastic_sum: Callable[[Tensor], Tensor] = field(repr=False)
    firing_level: float = 0.0
    winner_share: float | None = None
    streams: int = 1
    traces: Mapping[str, Tensor] = field(default_factory=dict)

    @cached_property
    def firing(self) -> Tensor:
        """The postsynaptic states as 0/1, whatever their coding."""
        return torch.gt(self.post, self.firing_level, out=torch.empty_like(self.post))

    @cached_property
    def spin(self) -> Tensor:
        """The postsynaptic states as ±1, whatever their coding: the papers' 2x_i − 1."""
        return (2 * self.firing).sub_(1)

    @cached_property
    def stability(self) -> Tensor:
        """γ_i = (h_i − θ_i)(2x_i − 1), positive where the potential upholds the state."""
        return (self.potential - self.threshold).mul_(self.spin)


@dataclass(frozen=True, eq=False)
class Factors:
    """One term of a rule, before its rate. Summed over the samples, it stands for

        Δw_ij = post_i · pre_j  −  decay_i · w_ij  −  post_i · Σ_{k<i} lateral_k · w_kj

    Attributes:
        post: ``(samples, out)``.
        pre: ``(samples, in)``.
        decay: ``(samples, out)``, or anything that broadcasts to it; by default none.
        lateral: ``(samples, out)``; by default none. It reads the weights of earlier neurons,
            which makes a rule non-local. Sanger's rule needs it.
        bias: Lets the thresholds learn too, by Δθ_i = −post_i · bias. It is the presynaptic factor
            of an input that is always on, usually 1. By default the thresholds stay fixed.
    """

    post: Tensor
    pre: Tensor
    decay: Tensor | float | None = None
    lateral: Tensor | None = None
    bias: Tensor | float | None = None

    def bias_changes(self) -> Tensor:
        """Return post_i · bias for each sample."""
        if isinstance(self.bias, Tensor) or self.bias != 1:
            return self.post * (0 if self.bias is None else self.bias)
        return self.post


class Normalization(NamedTuple):
    """The constants of :class:`NormalizedThreeFactor`."""

    rate: float
    decay: float
    window: float


class Rule(ABC):
    """What a synapse does. A rule is a small immutable value that never touches a weight.

    Derive a frozen dataclass with a ``rate`` field and write :meth:`factors`. The layer applies the
    rate, the reward, masks, noise and bounds, so the rule works in every layer.

    Attributes:
        rate: Multiplies the factors.
        scaled: Whether the layer divides the rate by its ``active_inputs``.
        local: Whether a change depends only on the synapse's own two neurons and the reward.
        unsupervised: Whether ``reinforce`` applies it, as a layer's Hebbian rule, whatever the
            reward and with no punishment.
        ordered: Whether its traces depend on the order of the samples. Several processes cannot
            share such a rule; any other traces are averaged over them.
        gated: Whether it expects a modulator for each neuron, and takes ``pre`` as it comes. A
            convolution then passes whole images as ``pre``, and sums over its positions.
        limit: If not None, the change of each synapse in one update is clipped to ±limit.
        normalization: If not None, each neuron sets its own step size with these constants.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Coincidence(Rule):
        ...     rate: float = 0.1
        ...
        ...     def factors(self, activity):
        ...         return Factors(post=activity.post, pre=activity.pre)
    """

    rate: float = 1.0
    limit: float | None = None
    scaled: ClassVar[bool] = True
    local: ClassVar[bool] = True
    unsupervised: ClassVar[bool] = False
    ordered: ClassVar[bool] = False
    gated: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_number("rate", self.rate, 0)

    @abstractmethod
    def factors(self, activity: Activity) -> Factors | Sequence[Factors]:
        """The rule's term, or terms to be added, without the rate. Leave ``activity`` as it is."""

    def next_traces(self, activity: Activity) -> Mapping[str, Tensor]:
        """The per-neuron state, if any, that the layer should keep for the next update."""
        return {}

    @property
    def normalization(self) -> Normalization | None:
        return None

    @property
    def keeps_traces(self) -> bool:
        """Whether the rule has its own :meth:`next_traces`."""
        return type(self).next_traces is not Rule.next_traces
