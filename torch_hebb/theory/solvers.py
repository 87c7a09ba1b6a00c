"""Where learning ends, in closed form: Heerema and van Leeuwen, *Derivation of Hebb's rule*."""

import torch
from torch import Tensor

from torch_hebb.theory.network import Network


def pseudo_inverse(
    patterns: Tensor,
    *,
    plastic: Tensor | None = None,
    weight: Tensor | None = None,
    threshold: float | Tensor = 0.0,
    margin: float = 1.0,
    cost: Tensor | None = None,
) -> Tensor:
    """The modified pseudo-inverse, to which repeated energy-saving learning converges.

        w_ij = w_ij(0) + (1/N) Σ_μν (κ − γ_i^μ(0)) (2ξ_i^μ − 1) (C_i⁻¹)^μν ξ_j^ν,   j ∈ V_i

    Eqs. 2.55 and 2.97, where C_i is the patterns' correlation matrix on V_i, neuron i's plastic
    synapses. A neuron on whose V_i the patterns are dependent gets the least-squares answer, and
    a warning counts such neurons.

    Args:
        patterns: ``(count, neurons)``, 0/1 or ±1.
        plastic: Which synapses may change, ``(neurons, neurons)``. By default, all but those of a
            neuron onto itself.
        weight: w(0), with the fixed synapses' values and 0 for absent ones. By default, zeros.
        threshold: θ, a number or one number a neuron.
        margin: κ.
        cost: c_ij; the change is the one of least Σ c_ij Δw_ij².

    Returns:
        The weights, in float64.

    Example:
        >>> pseudo_inverse(torch.tensor([[1, -1, 1]]), margin=2.0)[0].round(decimals=9)
        tensor([ 0., -1.,  1.], dtype=torch.float64)
    """
    net = Network.of(patterns, plastic, weight, threshold, margin)
    residual = net.residual(net.patterns, net.spins, net.weight)
    return net.weight + net.change(net.patterns, residual, cost=cost)


def low_load_pseudo_inverse(
    patterns: Tensor,
    *,
    weight: Tensor | None = None,
    threshold: float | Tensor = 0.0,
    margin: float = 1.0,
) -> Tensor:
    """The pseudo-inverse without an inversion, for few random patterns and full connectivity.

        C⁻¹ ≈ (δ_μν − a / (ap − a + 1)) / (a (1 − a))

    Eqs. 2.61 and 2.62, with self-connections; a is the patterns' mean activity. ±1 patterns get
    the same approximation, from their mean and variance. The error grows as √(p/N).
    :func:`pseudo_inverse` explains the arguments.

    Example:
        >>> low_load_pseudo_inverse(torch.tensor([[1, -1]])).tolist()
        [[0.5, -0.5], [-0.5, 0.5]]
    """
    net = Network.of(patterns, None, weight, threshold, margin)
    states, (count, neurons) = net.patterns, patterns.shape
    if count == 0 or (states == states[0, 0]).all():
        raise ValueError("the low-load form needs patterns with both firing and silent neurons")
    variance, mean = torch.var_mean(states, correction=0)
    centred = states - states.sum(0) * mean**2 / (variance + count * mean**2)
    residual = net.residual(states, net.spins, net.weight)
    return net.weight + residual.T @ centred / (neurons * variance)


def maximal_efficiency(
    patterns: Tensor,
    *,
    plastic: Tensor | None = None,
    weight: Tensor | None = None,
    threshold: float | Tensor = 0.0,
    margin: float = 1.0,
) -> Tensor:
    """The weights after storing the last pattern in one step that disturbs none of the others.

        Δw_ij = (κ − γ_i)(2ξ_i − 1) ψ_j / Σ_{l∈V_i} ψ_l ξ_l

    ψ is the part of the new pattern that, on V_i, is orthogonal to the earlier ones. With full
    connectivity, θ = κ and a start from zero, ψ ∝ 2κξ − Wξ and this is eq. 2.63. Unlike that
    equation, it stays exact under dilution. :func:`pseudo_inverse` explains the arguments.

    Example:
        >>> patterns, weight = torch.tensor([[1, 1, -1, -1], [1, -1, 1, -1]]), None
        >>> for count in (1, 2):
        ...     weight = maximal_efficiency(patterns[:count], weight=weight)
        >>> torch.allclose(patterns.double() @ weight.T, patterns.double())
        True
    """
    net = Network.of(patterns, plastic, weight, threshold, margin)
    residual = net.residual(net.patterns, net.spins, net.weight)
    residual[:-1] = 0
    return net.weight + net.change(net.patterns, residual)
