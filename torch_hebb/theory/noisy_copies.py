"""The mean weights of a memory that learns from a stream of noisy copies of its patterns.

Eq. 27 of Heerema and van Leeuwen, *A recurrent neural network with ever changing synapses*, leaves
out the variance of a noisy input, so its results hold only as the noise vanishes. Both functions
keep the variance by default, and give the printed form with ``exact=False``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_number
from torch_hebb.functional.patterns import Patterns, coding_in
from torch_hebb.theory.network import Network


class _Moments(NamedTuple):
    """The mean state x̄ of the noisy copies (eq. 45), 2x̄ − 1, and the variance of one state.

    The variance draws the weights toward ``anchor``. That is zero except for self-connections,
    whose input is flipped together with their target.
    """

    states: Tensor
    spins: Tensor
    variance: float
    anchor: Tensor


def mean_weights(
    prototypes: Patterns,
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
    """Return the expected weights after the energy-saving rule has seen ``steps`` noisy copies.

        Δ⟨w_ij⟩ = (η/p) Σ_μ (κ(2x̄_i^μ − 1) − (h_i(x̄^μ) − θ_i)) x̄_j^μ  −  η b(1 − b) ⟨w_ij⟩

    This is the recursion in eqs. 28 and 32 of Heerema and van Leeuwen, *A recurrent neural network
    with ever changing synapses*. The paper omits the last term.

    Args:
        prototypes: The patterns ξ^μ that are copied, of shape ``(count, neurons)``.
        flipped: The probability b that a neuron of a copy is flipped.
        steps: The number of copies learnt.
        rate: The learning rate η itself, which is a rule's ``rate`` divided by the layer's
            ``active_inputs``.
        exact: Whether to keep the last term, which comes from the variance of the copies.
        plastic: A bool matrix of the synapses that may change. By default, all but self-connections
            may.
        weight: The initial weights, with 0 for absent synapses. By default they are all zero.
        threshold: The threshold θ, as one number or one per neuron.
        margin: The stability κ that learning aims for.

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
    prototypes: Patterns,
    flipped: float,
    *,
    exact: bool = True,
    plastic: Tensor | None = None,
    weight: Tensor | None = None,
    threshold: float | Tensor = 0.0,
    margin: float = 1.0,
) -> Tensor:
    """Return the limit of :func:`mean_weights`, around which the weights keep fluctuating.

    As printed in eqs. 39 and 40, the limit is the pseudo-inverse of the mean patterns. The exact
    limit is a ridge regression, which does not depend on where the plastic weights started:

        (X̄ᵀX̄ + p b(1 − b) I) w_i = X̄ᵀ (κ(2x̄_i − 1) + θ_i)   on V_i

    The arguments are those of :func:`mean_weights`.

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
