"""Least squares and ridge regression from a scatter matrix of x(t), x(t − 1), ..., x(t − depth)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from torch_hebb.causal.moments import RESOLUTION, reciprocal


class Fit(NamedTuple):
    """The regression of some effects on the past of some causes."""

    coefficients: np.ndarray
    """``(effects, lags, causes)``, in the series' own units."""
    columns: np.ndarray
    """The columns of the scatter matrix that were regressors."""
    precision: np.ndarray
    """The inverse of the regressors' scatter matrix, with any penalty added to it first."""
    residual: np.ndarray
    """The residual sum of squares of each effect."""

    def blocks(self, matrix: np.ndarray) -> np.ndarray:
        """Return the ``(lags, lags)`` block of each cause, from a matrix over the regressors."""
        _, lags, causes = self.coefficients.shape
        return np.einsum("kclc->ckl", matrix.reshape(lags, causes, lags, causes))

    def explained(self, covariance: np.ndarray, lags: int | None = None) -> np.ndarray:
        """Return the sum of squares that each cause explains by its first ``lags`` lags."""
        inverse = invert(self.blocks(covariance)[:, :lags, :lags])
        tested = self.coefficients[:, :lags]
        return np.einsum("ekc,ckl,elc->ec", tested, inverse, tested).clip(min=0)

    def partial_correlations(self) -> np.ndarray:
        """Return each regressor's correlation with each effect, given all the other regressors."""
        variance = self.precision.diagonal().reshape(self.coefficients.shape[1:])
        noise = self.residual[:, None, None] * variance
        return self.coefficients * reciprocal(np.sqrt(self.coefficients**2 + noise)) * (noise > 0)

    def joint_correlations(self) -> np.ndarray:
        """Return the multiple partial correlation of each effect with all the lags of a cause."""
        explained = self.explained(self.precision)
        return np.sqrt(explained * reciprocal(explained + self.residual[:, None]))


@dataclass(frozen=True)
class Autoregression:
    """A vector autoregression, ready to be solved for any set of effects and causes.

    Attributes:
        scatter: The sums of products of x(t), x(t − 1), ..., about their means.
        freedom: The degrees of freedom of those sums.
        num_nodes: The number of variables in x.
    """

    scatter: np.ndarray
    freedom: float
    num_nodes: int

    @property
    def depth(self) -> int:
        """The number of lags."""
        return len(self.scatter) // self.num_nodes - 1

    def truncated(self, depth: int) -> Self:
        """Return the autoregression with fewer lags, on the same rows."""
        width = (depth + 1) * self.num_nodes
        return type(self)(self.scatter[:width, :width], self.freedom, self.num_nodes)

    def is_underdetermined(self, causes: np.ndarray | None = None) -> bool:
        """Return whether there are too few rows for plain least squares on these causes."""
        varies = self.scatter.diagonal()[: self.num_nodes] > 0
        count = self.depth * np.count_nonzero(varies if causes is None else varies[causes])
        return bool(self.freedom < 1.25 * count + 2)

    @cached_property
    def own(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's regression on its own past: ``(nodes, lags)`` slopes and residual squares."""
        blocks = own_blocks(self.scatter, self.num_nodes)
        total, cross = blocks[:, 0, 0], blocks[:, 1:, 0]
        slopes = np.einsum("nkl,nl->nk", invert(blocks[:, 1:, 1:]), cross)
        return slopes, np.maximum(total - (slopes * cross).sum(1), RESOLUTION * total)

    @property
    def innovation(self) -> np.ndarray:
        """The variance of each node that its own past leaves unexplained."""
        if self.freedom <= 2 * self.depth:  # the own past would explain nearly all by chance
            return self.scatter.diagonal()[: self.num_nodes] / max(self.freedom, 1)
        return self.own[1] / self.freedom

    def penalty(self, causes: np.ndarray) -> np.ndarray:
        """Return a ridge penalty for each lag, in rows' worth of evidence for no link.

        It grows with the square of the lag, and vanishes as the rows outnumber the coefficients.
        """
        count = np.count_nonzero(self.innovation[causes])
        strength = count * min(2, 10 * count * self.depth / max(self.freedom, 1))
        return strength * np.arange(1.0, self.depth + 1) ** 2

    def solve(
        self, effects: np.ndarray, causes: np.ndarray, penalty: np.ndarray | None = None
    ) -> Fit:
        """Regress effects on the past of causes. Exactly dependent regressors share the credit.

        A ``penalty`` shrinks each effect toward its regression on its own past, in the manner of
        Litterman's Minnesota prior, so that its own past is spared.
        """
        columns = (self.num_nodes * np.arange(1, self.depth + 1)[:, None] + causes).ravel()
        among = self.scatter[np.ix_(columns, columns)]
        cross = self.scatter[np.ix_(effects, columns)]
        if penalty is None:
            precision = invert(among)
            slopes = cross @ precision
        else:
            precision = invert(among + np.diag(np.outer(penalty, self.innovation[causes]).ravel()))
            is_own = effects[:, None] == np.tile(causes, self.depth)
            slopes = np.repeat(self.own[0][effects], len(causes), axis=1)
            for _ in range(2):  # the second round lets the own past adapt to the other causes
                prior = slopes * is_own
                slopes = prior + (cross - prior @ among) @ precision
        total = self.scatter.diagonal()[effects]
        residual = total - (slopes * (2 * cross - slopes @ among)).sum(1)
        coefficients = slopes.reshape(len(effects), self.depth, len(causes))
        return Fit(coefficients, columns, precision, np.maximum(residual, RESOLUTION * total))

    def least_squares(self, effects: np.ndarray, causes: np.ndarray) -> Fit:
        """Solve without a penalty, unless there are too few rows for that."""
        penalty = self.penalty(causes) if self.is_underdetermined(causes) else None
        return self.solve(effects, causes, penalty)


def equations(mask: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the effects that share their possible causes, and those causes with the own past."""
    allowed = mask | np.eye(len(mask), dtype=bool)
    groups: dict[bytes, list[int]] = {}
    for effect, row in enumerate(allowed):
        groups.setdefault(row.tobytes(), []).append(effect)
    for effects in groups.values():
        yield np.array(effects), np.flatnonzero(allowed[effects[0]])


def own_blocks(scatter: np.ndarray, num_nodes: int) -> np.ndarray:
    """Return the scatter of each node with its own past, ``(nodes, depth + 1, depth + 1)``."""
    terms = len(scatter) // num_nodes
    return np.einsum("knln->nkl", scatter.reshape(terms, num_nodes, terms, num_nodes))


def invert(matrices: np.ndarray) -> np.ndarray:
    """Return the pseudo-inverses of scatter matrices, whatever the units of their columns."""
    scale = np.sqrt(reciprocal(np.einsum("...ii->...i", matrices)))
    scale = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(matrices * scale)
    inverses = reciprocal(np.where(values > RESOLUTION * values[..., -1:], values, 0))
    return (vectors * inverses[..., None, :]) @ vectors.swapaxes(-1, -2) * scale


def critical_correlation(level: float, freedom: float) -> float:
    """Return the size of partial correlation that chance exceeds with probability ``level``."""
    from scipy import special  # slow to import, and no layer needs it

    t = special.stdtrit(max(freedom, 1), level / 2)
    return float(np.sqrt(t**2 / (t**2 + max(freedom, 1))))
