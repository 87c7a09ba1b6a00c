"""Least squares from running sums: the closed form of the error-correcting rule."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

RESOLUTION = 1e-11
"""A variance below this share of the whole is rounding error."""


def pairwise_sums(rows: Tensor) -> Tensor:
    """Σ 1, Σ a, Σ a² and Σ ab for each pair of columns, over the rows that have both."""
    if not rows.sum().isnan():  # with nothing missing, the first three are the same for every b
        count = rows.new_full(rows.shape[1:], len(rows))
        single = torch.stack([count, rows.sum(0), rows.square().sum(0)])
        return torch.cat([single[..., None].expand(-1, -1, rows.shape[1]), (rows.T @ rows)[None]])
    known, values = (~rows.isnan()).to(rows.dtype), rows.nan_to_num(0, torch.inf, -torch.inf)
    counted = torch.cat([known, values, values.square()], dim=1).T @ known
    return torch.cat([counted, values.T @ values]).unflatten(0, (4, -1))


class Moments(NamedTuple):
    """Of each column, and of each pair. A column that tells nothing has a deviation of zero."""

    count: Tensor  # type: ignore[assignment]
    mean: Tensor
    deviation: Tensor
    correlation: Tensor

    @classmethod
    def of(cls, sums: Tensor) -> Self:
        count = sums[0]
        mean, square, product = sums[1:] / count.clamp(min=1)
        variance = square - mean.square()
        deviation = variance.where((variance > RESOLUTION * square) & (count > 2), 0).sqrt()
        correlation = (product - mean * mean.T) * _inverse(deviation * deviation.T)
        if (count != count[0, 0]).any():
            correlation = _consistent(correlation)
        return cls(count.diagonal(), mean.diagonal(), deviation.diagonal(), correlation)


class Fit(NamedTuple):
    """The regression of some columns on others."""

    slope: Tensor
    """``(targets, features)``, in the columns' own units."""
    precision: Tensor
    """The inverse covariance of the features."""
    residual: Tensor
    """The variance of each target that is left."""
    spare: Tensor
    """For each target, its rows less the unknowns. Below 1 the fit says nothing."""


def regress(moments: Moments, targets: Tensor, features: Tensor) -> Fit:
    """Regress columns on columns, by their indices. Exactly dependent ones share the credit."""
    scale, size = _inverse(moments.deviation[features]), moments.deviation[targets]
    cross = moments.correlation[targets][:, features]
    among = moments.correlation[features][:, features]
    precision = torch.linalg.pinv(among, hermitian=True, rtol=RESOLUTION)
    slope = cross @ precision
    residual = (1 - (slope * cross).sum(1)).clamp(min=RESOLUTION)
    return Fit(
        slope=size[:, None] * slope * scale,
        precision=scale[:, None] * precision * scale,
        residual=residual * size.square(),
        spare=moments.count[targets] - scale.count_nonzero() - 1,
    )


def partial_correlation(slope: Tensor, precision: Tensor, residual: Tensor) -> Tensor:
    """Of a target and a feature, with all other features held fixed; 0 where either is constant."""
    noise = residual * precision
    return (slope * _inverse((slope.square() + noise).sqrt())).where(noise > 0, 0)


def support(short: Fit, long: Fit) -> Tensor:
    """How far, from 0 to 1, each target's data bear out the longer of two nested regressions.

    By chance alone, their F statistic is about 1. Below 2, where Akaike's criterion also draws
    the line, the extra features count for nothing; far above it, they count in full.
    """
    extra = (short.spare - long.spare).clamp(min=1)
    f = (short.residual * _inverse(long.residual) - 1) * long.spare / extra
    return (1 - 2 / f).where((f > 2) & (long.spare > extra), 0)


def _consistent(correlation: Tensor) -> Tensor:
    """Correlations from different rows can contradict each other: an eigenvalue is negative.

    Its size shows how much all the small ones are in doubt, so they are raised to it.
    """
    values, vectors = torch.linalg.eigh(correlation)
    if values[0] > -RESOLUTION:
        return correlation
    mended = (vectors * values.clamp(min=-values[0])) @ vectors.T
    scale = mended.diagonal().rsqrt()
    return scale[:, None] * mended * scale


def _inverse(values: Tensor) -> Tensor:
    return values.reciprocal().where(values > 0, 0)
