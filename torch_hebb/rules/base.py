"""The base class of all learning rules, the types of a rule's input and output, and their sum."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_hebb._checks import check_number
from torch_hebb.rules.limits import Clip
from torch_hebb.rules.transform import State, Transform


@dataclass(frozen=True, eq=False, kw_only=True)
class Activity:
    """The activity on both sides of a layer in one batch, which a rule receives as its input.

    Each row is one sample. In a convolution, every position of every image counts as a sample, and
    ``pre`` holds its patch.

    Attributes:
        pre: The presynaptic states x_j, of shape ``(samples, in)``.
        post: The postsynaptic states x_i, of shape ``(samples, out)``.
        potential: The weighted sums h_i of the inputs, of shape ``(samples, out)``.
        threshold: The thresholds θ_i, of shape ``(out,)``.
        plastic_sum: A function that maps values v of shape ``(samples, in)`` to Σ_k v_k / c_ik over
            each neuron's plastic synapses, where c is the cost. A rule that calls it is not local.
        firing_level: A neuron counts as firing when its state exceeds this level.
        winner_share: The fraction of the neurons that the activation lets fire, if it fixes one.
        streams: The number of consecutive rows that share a time step. The rows are ordered by
            time, which is the layer's ``time_dim``, or otherwise the input's first dimension.
        traces: What :meth:`Rule.next_traces` returned at the last update. It is empty at first.
        weights: How much each row counts, ``(samples, 1)``, or None if all count 1. It is 0 in
            padding. The modulator includes it, so only a rule's own statistics need it.
        dt: The length of a time step in seconds, in a :class:`Circuit` or a :class:`DilutedRNN`.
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
    weights: Tensor | None = None
    dt: float | None = None

    @cached_property
    def firing(self) -> Tensor:
        """The postsynaptic states as 0 or 1, whatever the layer's coding."""
        return torch.gt(self.post, self.firing_level, out=torch.empty_like(self.post))

    @cached_property
    def spin(self) -> Tensor:
        """The postsynaptic states as ±1, whatever their coding: the papers' 2x_i − 1."""
        return torch.rsub(self.firing, -1, alpha=-2)

    @cached_property
    def stability(self) -> Tensor:
        """The stability γ_i = (h_i − θ_i)(2x_i − 1), positive where potential and state agree."""
        return (self.potential - self.threshold).mul_(self.spin)


@dataclass(frozen=True, eq=False)
class Factors:
    """One term of a learning rule, as a presynaptic and a postsynaptic factor.

    The layer multiplies the term by the learning rate, and sums it over the samples:

        Δw_ij = post_i · pre_j  −  decay_i · w_ij  −  post_i · Σ_{k<i} lateral_k · w_kj

    Attributes:
        post: The postsynaptic factor: a number, or a tensor that broadcasts to ``(samples, out)``.
        pre: The presynaptic factor, likewise for ``(samples, in)``.
        decay: An optional weight decay, which must broadcast to ``(samples, out)``.
        lateral: An optional factor of shape ``(samples, out)`` for the weights of earlier neurons,
            as in Sanger's rule. It makes a rule non-local.
        bias: The presynaptic factor of an input that is always on, usually 1. With it the
            thresholds learn too, by Δθ_i = −post_i · bias. By default they stay fixed.
    """

    post: Tensor | float
    pre: Tensor | float
    decay: Tensor | float | None = None
    lateral: Tensor | None = None
    bias: Tensor | float | None = None


class Rule(ABC):
    """The base class of learning rules. A rule is an immutable value and never touches a weight.

    To write one, derive a frozen dataclass with a ``rate`` field and implement
    :meth:`Rule.factors`. The layer applies the learning rate, the reward, masks, noise and bounds,
    so the rule works in every layer. Rules add up with ``+``, and :func:`chain` passes a rule's
    change through transforms, which see the weight.

    Attributes:
        rate: The learning rate, which multiplies the factors.
        scaled: Whether the layer divides the learning rate by its ``active_inputs``.
        local: Whether a change depends only on the synapse's own two neurons and the reward.
        unsupervised: Whether :func:`reinforce` applies the rule whatever the reward, and with no
            punishment, when it is a layer's Hebbian rule.
        ordered: Whether the rule's traces depend on the order of the samples. Such a rule cannot be
            used in distributed training, where the traces of other rules are averaged over the
            processes.
        gated: Whether the rule expects a modulator for each neuron, as :class:`Feedback` and
            :class:`Perturbation` give. A convolution then passes whole images as ``pre``, and sums
            the change over its positions.
        corrective: Whether the rule expects each neuron's error as its modulator. A wrapper gives
            that to a read-out with such a rule.
        exploratory: Whether the rule finds its own credit in a recurrent layer's fluctuations. A
            wrapper gives it the global prediction error.
        biased: Whether the rule changes the thresholds, which then are parameters of the layer.
        limit: If not None, the change of each synapse in one update is clipped to ±limit.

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
    corrective: ClassVar[bool] = False
    exploratory: ClassVar[bool] = False
    biased: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_number("rate", self.rate, 0)

    @abstractmethod
    def factors(self, activity: Activity) -> Factors | Sequence[Factors]:
        """Return the rule's term, or a list of terms to be added, without the learning rate.

        The tensors of ``activity`` must not be changed in place.
        """

    def next_traces(self, activity: Activity) -> State:
        """Return any per-neuron state that the layer should keep for the next update."""
        return {}

    def restarted(self, traces: State, streams: Tensor | None) -> State:
        """Return the traces with which a recurrent layer begins new trials.

        Args:
            traces: Those that the last trials left.
            streams: One bool for each trial of the batch, true if it begins anew; or None for all.
        """
        if not self.ordered or self.corrective:
            return traces
        if streams is not None and not streams.all():
            raise ValueError(
                f"{type(self).__name__} cannot restart some trials alone; give it a method "
                "restarted(traces, streams), or reset all trials together"
            )
        return {}

    def __add__(self, other: "Rule") -> "Sum":
        return Sum((self, other)) if isinstance(other, Rule) else NotImplemented

    def times(self, factor: float) -> "Rule":
        """Return the same rule with its learning rate multiplied by a factor."""
        rule: Any = self
        return replace(rule, rate=factor * self.rate)

    @property
    def parts(self) -> Sequence["Rule"]:
        """The rules that this one combines. One with factors of its own has none."""
        return ()

    @property
    def transforms(self) -> Sequence[Transform]:
        """What the rule's summed change goes through before it is written."""
        return () if self.limit is None else (Clip(self.limit),)

    @property
    def keeps_traces(self) -> bool:
        """Whether the rule has its own :meth:`next_traces`."""
        return type(self).next_traces is not Rule.next_traces

    @property
    def passes_input(self) -> bool:
        """Whether its factors are 1 and the input itself, so that they need not be asked for."""
        return False


class Combination(Rule):
    """A rule that is made of others. A layer applies each with its own rate, flags and traces."""

    def __post_init__(self) -> None:
        for part in self.parts:
            if not isinstance(part, Rule):
                raise TypeError(f"a {type(self).__name__} begins with rules, got {part!r}")
        for flag in ("scaled", "local", "unsupervised"):
            object.__setattr__(self, flag, all(getattr(part, flag) for part in self.parts))
        for flag in ("ordered", "gated", "corrective", "exploratory", "biased"):
            object.__setattr__(self, flag, any(getattr(part, flag) for part in self.parts))

    def factors(self, activity: Activity) -> Factors:
        raise TypeError(f"a {type(self).__name__} has no factors of its own; ask its parts")


@dataclass(frozen=True)
class Sum(Combination):
    """Rules whose changes add up, as ``rule + rule`` makes them.

    Each takes the signal that it would take alone. So an unsupervised part ignores the reward, and
    under a wrapper a gated part gets its neuron's credit.

    Args:
        rules: The rules.
    """

    rules: Sequence[Rule]

    def __post_init__(self) -> None:
        object.__setattr__(self, "rules", tuple(self.rules))
        if not self.rules:
            raise ValueError("a Sum needs at least one rule")
        super().__post_init__()

    @property
    def parts(self) -> Sequence[Rule]:
        return self.rules

    def times(self, factor: float) -> "Sum":
        return Sum([rule.times(factor) for rule in self.rules])
