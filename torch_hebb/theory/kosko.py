"""Closed forms from Kosko, *Differential Hebbian learning*.

Matrices are indexed ``[effect, cause]``, like all weights in the library. They are the transpose of
the paper's E.
"""

from typing import NamedTuple

import torch
from torch import Tensor


def potential_energy(weight: Tensor, state: Tensor) -> Tensor:
    """Return the potential energy Cᵀ E C of a causal map, eq. 4 of Kosko's paper.

    Args:
        weight: The matrix E, of shape ``(nodes, nodes)``.
        state: The states C, of shape ``(..., nodes)``.

    Example:
        >>> potential_energy(torch.tensor([[0.0, 2.0], [1.0, 0.0]]), torch.tensor([1.0, 3.0]))
        tensor(9.)
    """
    return torch.einsum("...i,...ij,...j->...", state, weight, state)


def kinetic_energy(weight: Tensor, velocity: Tensor) -> Tensor:
    """Return the kinetic energy Ċᵀ E Ċ of a causal map, eq. 5 of Kosko's paper.

    Args:
        weight: The matrix E, of shape ``(nodes, nodes)``.
        velocity: The rates of change Ċ of the states, of shape ``(..., nodes)``.
    """
    return potential_energy(weight, velocity)


def trace_energy(weight: Tensor, weight_velocity: Tensor) -> Tensor:
    """Return the trace of E Ė, which is the sum of its eigenvalues.

    By the theorem in eq. 6 of Kosko's paper, it equals the potential energy under the Hebbian law,
    and the kinetic energy under the differential Hebbian law. The proof needs Ė to be symmetric, so
    it does not hold for laws with a lag.

    Args:
        weight: The matrix E, of shape ``(..., nodes, nodes)``.
        weight_velocity: Its rate of change Ė, of the same shape.

    Example:
        >>> weight, velocity = torch.tensor([[0.0, 2.0], [1.0, 0.0]]), torch.tensor([1.0, -2.0])
        >>> trace_energy(weight, velocity.outer(velocity)), kinetic_energy(weight, velocity)
        (tensor(-6.), tensor(-6.))
    """
    return torch.einsum("...ij,...ji->...", weight, weight_velocity)


def edge_coefficients(cause: Tensor, cause_velocity: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
    """Return the coefficients p and q of ė_ij = p e_ij + q, which Kosko's paper leaves out.

    Write eq. 1 with the edge apart from the other terms, as Ċ_j = C_i e_ij + rest_j. Then eq. 3
    gives p = Ċ_i C_i and q = Ċ_i rest_j.

    Args:
        cause: The state C_i of the cause over time.
        cause_velocity: Its rate of change Ċ_i.
        rest: The part of Ċ_j that does not come through the edge.
    """
    return cause_velocity * cause, cause_velocity * rest


def exact_edge(times: Tensor, p: Tensor, q: Tensor, initial: Tensor | float = 0.0) -> Tensor:
    """Return the exact solution of ė = p e + q at each time, eq. 9 of Kosko's paper.

        e(t) = exp(∫p) (e(0) + ∫ q exp(−∫p))

    The integrals are taken by the trapezoid rule, one interval at a time, so that exp(−∫p) cannot
    overflow where the edge itself is finite.

    Args:
        times: The times, as a vector.
        p: The coefficient p from :func:`edge_coefficients`, with time as its first dimension.
        q: The coefficient q, of the same shape.
        initial: The value e(0) of the edge at the first time.

    Example:
        >>> times = torch.linspace(0, 1, 101)
        >>> round(exact_edge(times, p=-torch.ones(101), q=torch.ones(101))[-1].item(), 3)  # 1 − 1/e
        0.632
    """
    if times.ndim != 1 or p.shape != q.shape or p.shape[:1] != times.shape or not len(times):
        raise ValueError(
            f"p and q must have one row for each of the times {tuple(times.shape)}, "
            f"got shapes {tuple(p.shape)} and {tuple(q.shape)}"
        )
    half = times.diff().reshape(-1, *[1] * (p.ndim - 1)) / 2
    growth = (half * (p[:-1] + p[1:])).exp()
    gains = half * (growth * q[:-1] + q[1:])
    edges = [growth.new_zeros(p.shape[1:]) + initial]
    for factor, gain in zip(growth, gains, strict=True):
        edges.append(factor * edges[-1] + gain)
    return torch.stack(edges)


class EdgeParts(NamedTuple):
    """The two parts of an edge process, which add up to it."""

    martingale: Tensor
    novelty: Tensor


def split_novelty(edges: Tensor, known: Tensor | None = None) -> EdgeParts:
    """Split an edge's history into a martingale M and a predictable part N, called its novelty.

        e = M + N,    N(t) = Σ_{k≤t} E(e(k) − e(k − 1) | what is known at k − 1)

    These are eqs. 11 to 13 of Kosko's paper. Each expectation is estimated by a linear regression
    over the runs, so there should be far more runs than known quantities. The edge is a
    submartingale only if N never falls.

    Args:
        edges: The values of one edge in independent runs, of shape ``(runs, time)``.
        known: What is known at each time, of shape ``(runs, time, quantities)``. By default it is
            the edge itself.

    Returns:
        A named tuple of ``martingale`` and ``novelty``, each shaped like ``edges``.

    Example:
        >>> edges = torch.tensor([[0.0, 2.0], [0.0, 0.0], [0.0, 1.0]])
        >>> split_novelty(edges).novelty[0], split_novelty(edges).martingale[:, 1]
        (tensor([0., 1.]), tensor([ 1., -1.,  0.]))
    """
    known = edges[..., None] if known is None else known
    if edges.ndim != 2 or known.shape[:-1] != edges.shape or len(edges) <= known.shape[-1] + 1:
        raise ValueError(
            "expected edges of shape (runs, time) and known of shape (runs, time, quantities), "
            f"with at least two more runs than quantities, got {tuple(edges.shape)} and "
            f"{tuple(known.shape)}"
        )
    steps = edges.double().diff(dim=1).T[..., None]
    past = (known.double() - known.double().mean(0))[:, :-1].transpose(0, 1)
    past = torch.nn.functional.normalize(past, dim=1)
    mean = steps.mean(1, keepdim=True)
    expected = mean + past @ (torch.linalg.pinv(past, rtol=1e-10) @ (steps - mean))
    novelty = torch.nn.functional.pad(expected[..., 0].T.cumsum(1), (1, 0))
    novelty = novelty.to(torch.promote_types(edges.dtype, torch.float32))
    return EdgeParts(edges - novelty, novelty)
