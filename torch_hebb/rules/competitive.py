"""Competitive learning: unsupervised rules in which the neurons compete for each input."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_number
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class Competitive(Rule):
    """The base class of the competitive rules, with their winner-take-all step and homeostasis.

    Neurons compete on h_i − θ_i − b_i, whatever the layer's activation, so a layer may learn from
    one winner and pass on several. The outcome stands for lateral inhibition, and is all that a
    synapse knows of other neurons. An input of all zeros has no winner.

    The handicap b starts at 0, and after each update moves by c (u_i − ⟨u⟩). Here u_i is the
    neuron's number of wins as a multiple of an equal share, limited to 2, and ⟨u⟩ is its mean over
    the neurons. This is a form of DeSieno's conscience (1988).

    A balanced rule divides each neuron's gate g by its mean size over the batch, or by one over the
    number of neurons if that is greater.
    """

    rate: float = 0.01
    conscience: float = field(default=0.0, kw_only=True)
    balanced: bool = field(default=False, kw_only=True)
    unsupervised: ClassVar[bool] = True
    local: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("conscience", self.conscience, 0)

    def next_traces(self, activity: Activity) -> Mapping[str, Tensor]:
        if not self.conscience:
            return {}
        wins = _winners(activity).sum(0)
        excess = (wins / wins.mean()).nan_to_num_().clamp_(max=2)  # NaN: a blank batch
        excess -= excess.mean()
        return {"handicap": activity.traces.get("handicap", 0) + self.conscience * excess}

    def _balance(self, gate: Tensor) -> Tensor:
        if not self.balanced:
            return gate
        return gate.div_(gate.abs().mean(0).clamp_(min=1 / gate.shape[1]))


@dataclass(frozen=True)
class Instar(Competitive):
    """Winner-take-all competitive learning, in which the winner's weights move toward the input.

        Δw_ij = η g_i (x_j − w_ij)        g_i = 1 for the winner, else 0

    The rule is from Grossberg, *Adaptive pattern classification and universal recoding* (1976).
    Each neuron's weights become the mean of the inputs that it wins, as in k-means.

    Args:
        rate: The learning rate η, which is the fraction of the distance that a winner moves. It is
            not divided by ``active_inputs``.
        conscience: The rate at which neurons that win too often are handicapped, in units of
            potential per update. Any value above 0 revives dead neurons.
        balanced: Whether a neuron learns from the mean of the inputs that it wins in a batch
            instead of their sum, so that a frequent winner does not overshoot. Use it with
            ``reduction="mean"``.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(2, 2, hebbian=Instar(rate=0.5))
        >>> _ = layer.weight.copy_(torch.eye(2))
        >>> _ = layer(torch.tensor([2.0, 1.0]))
        >>> layer.hebbian_update()
        >>> layer.weight.tolist()
        [[1.5, 0.5], [0.0, 1.0]]
    """

    scaled: ClassVar[bool] = False

    def factors(self, activity: Activity) -> Factors:
        gate = self._balance(_winners(activity))
        return Factors(post=gate, pre=activity.pre, decay=gate)


@dataclass(frozen=True)
class KrotovHopfield(Competitive):
    """Competitive learning in which the winner turns toward the input and a runner-up turns away.

        Δw_ij = η g_i (x_j − h_i w_ij)        g_i = 1 for the winner, −Δ for the k-th, else 0

    This is the ranking form of the rule in Krotov and Hopfield, *Unsupervised learning by competing
    hidden units* (2019), with the Euclidean norm (p = 2). The weights tend to unit length. With Δ =
    0 the rule is spherical k-means.

    Args:
        rate: The learning rate. The layer divides it by its ``active_inputs`` to get η.
        repulsion: The strength Δ of the runner-up's anti-Hebbian change.
        rank: The place k of the neuron that is pushed away.
        conscience: The rate at which neurons that win too often are handicapped, in units of
            potential per update. Any value above 0 revives dead neurons.
        balanced: Whether a neuron learns from the mean of the inputs that it wins in a batch
            instead of their sum, so that a frequent winner does not overshoot. Use it with
            ``reduction="mean"``.

    Example:
        >>> import torch, torch_hebb as th
        >>> rule = KrotovHopfield(rate=0.5, repulsion=0.25)
        >>> layer = th.DilutedLinear(2, 2, hebbian=rule, active_inputs=1)
        >>> _ = layer.weight.copy_(torch.eye(2))
        >>> _ = layer(torch.tensor([2.0, 1.0]))
        >>> layer.hebbian_update()
        >>> layer.weight.tolist()
        [[1.0, 0.5], [-0.25, 1.0]]
    """

    repulsion: float = 0.4
    rank: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("repulsion", self.repulsion, 0, 1)
        check_count("rank", self.rank, least=2)

    def factors(self, activity: Activity) -> Factors:
        gate = _winners(activity)
        if self.repulsion:
            if self.rank > (neurons := gate.shape[1]):
                raise ValueError(
                    f"rank must be at most the number of neurons, {neurons}, got {self.rank}; "
                    "lower it, or set repulsion=0"
                )
            loser = _scores(activity).topk(self.rank).indices[:, -1:]
            gate.scatter_add_(1, loser, -self.repulsion * _not_blank(activity))
        gate = self._balance(gate)
        return Factors(post=gate, pre=activity.pre, decay=gate * activity.potential)


@dataclass(frozen=True)
class SoftHebb(Competitive):
    """Soft winner-take-all learning, in which a softmax shares each input among the neurons.

        Δw_ij = η g_i (x_j − h_i w_ij)        g = softmax((h − θ) / T)

    The rule is from Moraitis et al., *SoftHebb: Bayesian inference in unsupervised Hebbian soft
    winner-take-all networks* (2022). A neuron's weights become the weighted mean of its inputs, at
    unit length.

    Args:
        rate: The learning rate. The layer divides it by its ``active_inputs`` to get η.
        temperature: The softmax temperature T, in units of potential. Toward 0, the competition
            becomes winner-take-all.
        repel: Whether to negate g for all neurons but the winner, as in Journé et al., *Hebbian
            deep learning without feedback* (2023).
        conscience: The rate at which neurons that win too often are handicapped, in units of
            potential per update. Any value above 0 revives dead neurons.
        balanced: Whether a neuron learns from the mean of the inputs that it wins in a batch
            instead of their sum, so that a frequent winner does not overshoot. Use it with
            ``reduction="mean"``.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(2, 2, hebbian=SoftHebb(rate=1.0), active_inputs=1)
        >>> _ = layer.weight.copy_(torch.eye(2))
        >>> _ = layer(torch.ones(2))
        >>> layer.hebbian_update()
        >>> layer.weight.tolist()
        [[1.0, 0.5], [0.5, 1.0]]
    """

    temperature: float = 1.0
    repel: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if check_number("temperature", self.temperature) <= 0:
            raise ValueError(f"temperature must be positive, got {self.temperature}")

    def factors(self, activity: Activity) -> Factors:
        gate = (_scores(activity) / self.temperature).softmax(1)
        if self.repel:
            gate *= 2 * _winners(activity) - 1
        gate = self._balance(gate)
        return Factors(post=gate, pre=activity.pre, decay=gate * activity.potential)


def _scores(activity: Activity) -> Tensor:
    return activity.potential - (activity.threshold + activity.traces.get("handicap", 0))


def _not_blank(activity: Activity) -> Tensor:
    return activity.pre.abs().amax(1, keepdim=True).sign()


def _winners(activity: Activity) -> Tensor:
    """Return 1 for the winner of each sample, and 0 for the other neurons."""
    best = _scores(activity).max(1, keepdim=True).indices
    return torch.zeros_like(activity.potential).scatter_(1, best, _not_blank(activity))
