"""The limits of learning in closed form, from Heerema and van Leeuwen's derivation."""

import torch
from torch import Tensor

from torch_hebb.functional.patterns import Patterns
from torch_hebb.theory.network import Network


def pseudo_inverse(
    patterns: Patterns,
    *,
    plastic: Tensor | None = None,
    weight: Tensor | None = None,
    threshold: float | Tensor = 0.0,
    margin: float = 1.0,
    cost: Tensor | None = None,
    strict: bool = True,
) -> Tensor:
    """Return the pseudo-inverse weights, to which the energy-saving rules converge.

        w_ij = w_ij(0) + (1/N) Σ_μν (κ − γ_i^μ(0)) (2ξ_i^μ − 1) (C_i⁻¹)^μν ξ_j^ν,   j ∈ V_i

    These are eqs. 2.55 and 2.97 of Heerema and van Leeuwen, *Derivation of Hebb's rule*. V_i is the
    set of neuron i's plastic synapses, and C_i is the correlation matrix of the patterns on that
    set.

    Args:
        patterns: The 0/1 or ±1 patterns to store, of shape ``(count, neurons)``.
        plastic: A bool matrix of the synapses that may change. By default, all but self-connections
            may.
        weight: The initial weights, with 0 for absent synapses. By default they are all zero.
        threshold: The threshold θ, as one number or one per neuron.
        margin: The stability κ that learning aims for.
        cost: The cost c_ij of changing each synapse. The result has the least Σ c_ij Δw_ij².
        strict: Whether to refuse patterns that some neuron cannot hold, or to give that neuron the
            least-squares weights.

    Returns:
        The weights, of shape ``(neurons, neurons)``, in float64.

    Example:
        >>> pseudo_inverse(torch.tensor([[1, -1, 1]]), margin=2.0)[0].round(decimals=9)
        tensor([ 0., -1.,  1.], dtype=torch.float64)
    """
    net = Network.of(patterns, plastic, weight, threshold, margin)
    residual = net.residual(net.patterns, net.spins, net.weight)
    return net.weight + net.change(net.patterns, residual, cost=cost, strict=strict)


def low_load_pseudo_inverse(
    patterns: Patterns,
    *,
    weight: Tensor | None = None,
    threshold: float | Tensor = 0.0,
    margin: float = 1.0,
) -> Tensor:
    """Approximate the pseudo-inverse without an inversion, for few random patterns.

        C⁻¹ ≈ (δ_μν − a / (ap − a + 1)) / (a (1 − a))

    These are eqs. 2.61 and 2.62 of Heerema and van Leeuwen, where a is the mean activity of the p
    patterns. They assume full connectivity, with self-connections. Patterns in ±1 coding get the
    same approximation from their mean and variance. The error grows as √(p/N). The arguments are
    those of :func:`pseudo_inverse`.

    Example:
        >>> low_load_pseudo_inverse(torch.tensor([[1, -1]])).tolist()
        [[0.5, -0.5], [-0.5, 0.5]]
    """
    net = Network.of(patterns, None, weight, threshold, margin)
    states, (count, neurons) = net.patterns, net.patterns.shape
    if count == 0 or (states == states[0, 0]).all():
        raise ValueError("the low-load form needs patterns with both firing and silent neurons")
    variance, mean = torch.var_mean(states, correction=0)
    centred = states - states.sum(0) * mean**2 / (variance + count * mean**2)
    residual = net.residual(states, net.spins, net.weight)
    return net.weight + residual.T @ centred / (neurons * variance)


def maximal_efficiency(
    patterns: Patterns,
    *,
    plastic: Tensor | None = None,
    weight: Tensor | None = None,
    threshold: float | Tensor = 0.0,
    margin: float = 1.0,
    strict: bool = True,
) -> Tensor:
    """Return the weights after storing the last pattern in one step that disturbs no other.

        Δw_ij = (κ − γ_i)(2ξ_i − 1) ψ_j / Σ_{l∈V_i} ψ_l ξ_l

    Here ψ is the part of the new pattern that is orthogonal to the earlier ones on the plastic
    synapses V_i. With full connectivity, θ = κ and zero initial weights, ψ ∝ 2κξ − Wξ, and this is
    eq. 2.63 of Heerema and van Leeuwen. Unlike that equation, it stays exact under dilution. The
    arguments are those of :func:`pseudo_inverse`.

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
    return net.weight + net.change(net.patterns, residual, strict=strict)
