"""Unsupervised rules in which neurons compete for each input, and so share the inputs out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_number
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class Competitive(Rule):
    """What the competitive rules share: the contest, and the homeostasis that keeps it fair.

    Neurons compete on h_i − θ_i − b_i, whatever the layer's activation, so a layer may learn from
    one winner and pass on several. The outcome stands for lateral inhibition, and is all that a
    synapse learns of other neurons. A blank input, all zeros, has no winner.

    The handicap b starts at 0, and after each update moves by c (u_i − ⟨u⟩), where u_i is the
    neuron's wins as a multiple of an equal share, at most 2, and ⟨u⟩ the mean over the neurons. It
    is a form of DeSieno's conscience (1988).

    A balanced rule divides each neuron's gate g by its mean size over the batch, or by one over the
    number of neurons if that is more.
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
    """Hard competition: the winner's weights move toward the input.

        Δw_ij = η g_i (x_j − w_ij)        g_i = 1 for the winner, else 0

    Grossberg, *Adaptive pattern classification and universal recoding* (1976). Each neuron's
    weights become the mean of the inputs that it wins, as in k-means.

    Args:
        rate: η, the share of the way that a winner moves. It is not divided by ``active_inputs``.
        conscience: How fast neurons that win too often are handicapped, in units of potential for
            each update. Above 0, no neuron stays dead.
        balanced: Learn from the mean of the inputs won in a batch, not from their sum, so that a
            neuron that wins often does not overshoot. Use it with ``reduction="mean"``.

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
    """The winner turns toward the input, and a runner-up turns away from it.

        Δw_ij = η g_i (x_j − h_i w_ij)        g_i = 1 for the winner, −Δ for the k-th, else 0

    Krotov and Hopfield, *Unsupervised learning by competing hidden units* (2019): the ranking form
    of their rule, with the Euclidean norm (p = 2). Weights tend to unit length. With Δ = 0, this
    is spherical k-means.

    Args:
        rate: η times the layer's ``active_inputs``.
        repulsion: Δ.
        rank: k, the place of the neuron that is pushed away.
        conscience: As in :class:`Instar`, like ``balanced``.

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
    """Soft competition: each neuron learns as far as it is likely to have caused the input.

        Δw_ij = η g_i (x_j − h_i w_ij)        g = softmax((h − θ) / T)

    Moraitis et al., *SoftHebb: Bayesian inference in unsupervised Hebbian soft winner-take-all
    networks* (2022). A neuron's weights become the weighted mean of its inputs, at unit length.

    Args:
        rate: η times the layer's ``active_inputs``.
        temperature: T, in units of potential. Toward 0, the competition becomes hard.
        repel: Negate g for all but the winner, as in Journé et al., *Hebbian deep learning
            without feedback* (2023).
        conscience: As in :class:`Instar`, like ``balanced``.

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
    """1 for the winner of each sample, else 0."""
    best = _scores(activity).max(1, keepdim=True).indices
    return torch.zeros_like(activity.potential).scatter_(1, best, _not_blank(activity))
