"""Rules over time: the laws of Kosko, *Differential Hebbian learning*, and one that goes past them.

They read the layer's ``time_dim`` as time, or without one the first dimension, and successive
batches as one stream. Any other leading dimensions, and the positions of a convolution, are streams
side by side.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_number
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class TemporalRule(Rule):
    """Pairs a neuron's signal with the earlier signal of its inputs.

    A layer calls :meth:`factors`, which aligns the signals in time. A :class:`CausalMap` aligns
    them itself, for several lags at once. Both then apply :meth:`law`.
    """

    rate: float = 1.0
    lag: int = 0
    decay: float = 0.0

    scaled: ClassVar[bool] = False
    unsupervised: ClassVar[bool] = True
    ordered: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("lag", self.lag, least=0)
        check_number("decay", self.decay, 0)
        if self.rate * self.decay > 1:
            raise ValueError(
                f"rate × decay is the share of a weight lost at each step, so it must be at most "
                f"1, got {self.rate:g} × {self.decay:g}"
            )

    @property
    def differential(self) -> bool:
        """Whether the signal is the change of a state, rather than its level."""
        return True

    def law(self, post: Tensor, pre: Tensor, expected: Tensor) -> Factors:
        """The rule on aligned signals. ``expected`` is what the weights make of ``pre``."""
        return Factors(post=post, pre=pre, decay=self.decay or None)

    def pace(self, steps: Tensor, inputs: int) -> Tensor:
        """What the rate is multiplied by after so many steps."""
        return torch.ones_like(steps)

    @property
    def keeps_traces(self) -> bool:
        own = type(self).pace, type(self).next_traces
        return bool(self.lag or self.differential) or own != (
            TemporalRule.pace,
            TemporalRule.next_traces,
        )

    def factors(self, activity: Activity) -> Factors:
        if not self.keeps_traces:
            return self.law(activity.post, activity.pre, activity.potential)
        post = self._signal(activity, "post", 0)
        pre, expected = (self._signal(activity, name, self.lag) for name in ("pre", "potential"))
        term = self.law(post, pre, expected)
        steps = torch.arange(len(post), device=post.device) // activity.streams
        pace = self.pace((steps + activity.traces.get("steps", 0)).to(post.dtype), pre.shape[1])
        pace = pace.unsqueeze(1)
        # At the start of a stream there is nothing to pair with: the signal is NaN.
        return Factors(
            post=(pace * term.post).nan_to_num(0, torch.inf, -torch.inf),
            pre=torch.as_tensor(term.pre).nan_to_num(0, torch.inf, -torch.inf),
            decay=None if term.decay is None else pace * term.decay,
        )

    def next_traces(self, activity: Activity) -> Mapping[str, Tensor]:
        depth = self.lag + self.differential
        traces = {name: self._course(activity, name) for name in ("pre", "post", "potential")}
        traces = {name: course[max(len(course) - depth, 0) :] for name, course in traces.items()}
        steps = torch.tensor(len(activity.pre) // activity.streams, device=activity.pre.device)
        return {**traces, "steps": steps + activity.traces.get("steps", 0)}

    def restarted(self, traces: Mapping[str, Tensor], streams: Tensor | None) -> dict[str, Tensor]:
        courses = {name: each for name, each in traces.items() if each.ndim and streams is not None}
        for name, course in courses.items():
            courses[name] = course.masked_fill(streams[:, None], torch.nan)  # type: ignore[index]
        return courses | {"steps": traces["steps"]}

    def _course(self, activity: Activity, name: str) -> Tensor:
        """The remembered steps and those of this batch, ``(time, streams, neurons)``."""
        now = getattr(activity, name).unflatten(0, (-1, activity.streams))
        past = activity.traces.get(name, now[:0])
        if len(past) and past.shape[1] != activity.streams:
            raise ValueError(
                f"{type(self).__name__} was following {past.shape[1]} stream(s) and now got "
                f"{activity.streams}; only the number of time steps may change between "
                "batches, so call the layer's reset_traces() first"
            )
        return torch.cat([past.to(now), now]) if len(past) else now

    def _signal(self, activity: Activity, name: str, lag: int) -> Tensor:
        """The signal ``lag`` steps before each row of the batch."""
        course = self._course(activity, name)
        signal = course.diff(dim=0) if self.differential else course
        steps = len(activity.pre) // activity.streams
        unknown = signal.new_full((lag + 1, *signal.shape[1:]), torch.nan)
        padded = torch.cat([unknown, signal])
        return padded[len(padded) - lag - steps : len(padded) - lag].flatten(0, 1)


@dataclass(frozen=True)
class PlainHebbian(TemporalRule):
    """Strengthen a synapse whose two neurons are active together.

        Δw_ij = rate · (x_i(t) x_j(t − lag) − decay · w_ij)

    Kosko, *Differential Hebbian learning*, eq. 2, where ``decay=1`` is the forget term. The rate is
    the equation's own: it is not divided by the number of inputs.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(1, 1, hebbian=PlainHebbian())
        >>> _ = layer.weight.zero_()
        >>> layer.impose(pre=torch.tensor([[2], [2]]), post=torch.tensor([[1], [3]]))
        >>> layer.hebbian_update()
        >>> layer.weight.item()
        8.0
    """

    @property
    def differential(self) -> bool:
        return False


@dataclass(frozen=True)
class DifferentialHebbian(TemporalRule):
    """Strengthen a synapse whose two neurons change together.

        Δw_ij = rate · (Δx_i(t) Δx_j(t − lag) − decay · w_ij),    Δx(t) = x(t) − x(t − 1)

    Kosko, *Differential Hebbian learning*: eq. 3 with ``lag=0``, and eq. 8 with ``lag=1``, where
    the cause precedes the effect. The rate is the equation's own: it is not divided by the number
    of inputs. A recurrent layer's output is already one step later than its input.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(1, 1, hebbian=DifferentialHebbian(lag=1))
        >>> _ = layer.weight.zero_()
        >>> layer.impose(pre=torch.tensor([[0], [2], [2]]), post=torch.tensor([[5], [5], [2]]))
        >>> layer.hebbian_update()
        >>> layer.weight.item()
        -6.0
    """


@dataclass(frozen=True)
class ErrorCorrecting(TemporalRule):
    """Kosko's eq. 8, on only that part of a change which the neuron did not expect.

        Δw_ij = η(t) · ((Δx_i(t) − Δh_i(t − lag)) Δx_j(t − lag) − decay · w_ij)

    The potential h_i is the neuron's own, so the rule is local. Once a direct cause explains a
    change, nothing is left to credit to an indirect one. Its fixed point is least squares. In a
    layer, it is meant for states that are set by ``impose``.

    Args:
        rate: η at the start, times the number of inputs.
        lag: The steps from cause to effect.
        decay: Pulls the weights toward zero, as in ridge regression.
        signal: ``"levels"`` puts x in the place of Δx.
        anneal: η falls as 1 / (1 + anneal · t / inputs), which lets the weights settle. With 0
            they keep following a system that drifts.

    Example:
        >>> import torch, torch_hebb as th
        >>> cause = torch.randn(2000, generator=torch.Generator().manual_seed(0))
        >>> causal = th.CausalMap(2, rule=ErrorCorrecting(), standardize=False)
        >>> causal.observe(torch.stack([cause, -0.5 * cause.roll(1)], dim=1))
        >>> round(causal.weight[1, 0].item(), 2)
        -0.5
    """

    rate: float = 0.1
    lag: int = 1
    signal: Literal["changes", "levels"] = "changes"
    anneal: float = 0.05

    scaled: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("anneal", self.anneal, 0)
        if self.signal not in ("changes", "levels"):
            raise ValueError(f"signal must be 'changes' or 'levels', got {self.signal!r}")

    @property
    def differential(self) -> bool:
        return self.signal == "changes"

    def law(self, post: Tensor, pre: Tensor, expected: Tensor) -> Factors:
        return Factors(post=post - expected, pre=pre, decay=self.decay or None)

    def pace(self, steps: Tensor, inputs: int) -> Tensor:
        return 1 / (1 + steps * (self.anneal / inputs))
