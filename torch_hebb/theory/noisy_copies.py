"""The mean weights under a stream of noisy copies.

Heerema and van Leeuwen, *A recurrent neural network with ever changing synapses*. Their eq. 27
leaves out the variance of a noisy input, so their results hold only as the noise vanishes. Both
functions give the printed form, or with ``exact`` the one that keeps the variance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_number
from torch_hebb.functional.patterns import coding_in
from torch_hebb.theory.network import Network


class _Moments(NamedTuple):
    """Of the noisy copies: x̄ of eq. 45, 2x̄ − 1, and the variance of one neuron's state.

    The variance draws the weights toward ``anchor``, which is zero but for self-connections, whose
    input is flipped together with their target.
    """

    states: Tensor
    spins: Tensor
    variance: float
    anchor: Tensor


def mean_weights(
    prototypes: Tensor,
    flipped: float,
    steps: int,
    *,
    rate: float,
    exact: bool = True,
    plastic: Tensor | None = None,
    weight: Tensor | None = None,
    threshold: float | Tensor = 0.0,
    margin: float = 1.0,
) -> Tensor:
    """The expected weights after ``steps`` noisy copies, by the recursion of eqs. 28 and 32.

        Δ⟨w_ij⟩ = (η/p) Σ_μ (κ(2x̄_i^μ − 1) − (h_i(x̄^μ) − θ_i)) x̄_j^μ  −  η b(1 − b) ⟨w_ij⟩

    The last term is the one that the paper omits. :func:`pseudo_inverse` explains the arguments
    that are not listed here.

    Args:
        prototypes: ξ^μ, ``(count, neurons)``.
        flipped: b, the probability that a neuron of a copy is flipped.
        steps: The number of copies learnt.
        rate: η itself: a rule's rate divided by the layer's ``active_inputs``.
        exact: Whether to keep the variance.

    Example:
        >>> mean_weights(torch.tensor([[1, 1]]), 0.0, steps=2, rate=0.5).tolist()
        [[0.0, 0.75], [0.75, 0.0]]
    """
    net = Network.of(prototypes, plastic, weight, threshold, margin)
    copies, rate = _moments(net, flipped, exact), check_number("rate", rate, 0)
    mean = net.weight.clone()
    for _ in range(check_count("steps", steps, least=0)):
        drift = net.residual(copies.states, copies.spins, mean).T @ copies.states / len(prototypes)
        mean += rate * (drift - copies.variance * (mean - copies.anchor)) * net.plastic
    return mean


def stationary_weights(
    prototypes: Tensor,
    flipped: float,
    *,
    exact: bool = True,
    plastic: Tensor | None = None,
    weight: Tensor | None = None,
    threshold: float | Tensor = 0.0,
    margin: float = 1.0,
) -> Tensor:
    """The limit of :func:`mean_weights`, around which the weights go on fluctuating.

    As printed, eqs. 39 and 40, it is the pseudo-inverse of the mean patterns. The exact limit is
    a ridge regression, which forgets where the plastic weights started:

        (X̄ᵀX̄ + p b(1 − b) I) w_i = X̄ᵀ (κ(2x̄_i − 1) + θ_i)   on V_i

    Example:
        >>> prototypes = torch.tensor([[1, 1]])
        >>> [round(float(stationary_weights(prototypes, 0.1, exact=exact)[0, 1]), 3)
        ...  for exact in (False, True)]
        [0.889, 0.8]
    """
    net = Network.of(prototypes, plastic, weight, threshold, margin)
    copies = _moments(net, flipped, exact)
    start = torch.where(net.plastic, copies.anchor, net.weight) if copies.variance else net.weight
    residual = net.residual(copies.states, copies.spins, start)
    return start + net.change(copies.states, residual, ridge=len(prototypes) * copies.variance)


def _moments(net: Network, flipped: float, exact: bool) -> _Moments:
    if len(net.patterns) == 0:
        raise ValueError("there must be at least one prototype")
    flip, gap = check_number("flipped", flipped, 0, 1), 1 - coding_in(net.patterns).value
    return _Moments(
        states=net.patterns - flip * gap * net.spins,
        spins=(1 - 2 * flip) * net.spins,
        variance=flip * (1 - flip) * gap**2 if exact else 0.0,
        anchor=torch.zeros_like(net.weight).fill_diagonal_(2 * net.margin / gap),
    )
