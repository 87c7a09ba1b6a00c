"""Ways in which a series departs from what the classical F-test assumes."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from torch_hebb.causal.moments import Moments, Windows, reciprocal
from torch_hebb.causal.regression import Autoregression, Fit

MOST_AUTOCORRELATIONS = 25


class Inflation(NamedTuple):
    """By how much the variance of some effects' coefficients exceeds the classical one."""

    heteroskedastic: np.ndarray
    """``(effects, causes)``: the HC3 sandwich estimate, relative to the classical variance."""
    serial: np.ndarray
    """``(effects, causes)``: Bartlett's factor for autocorrelated residuals and regressors."""
    doubt: np.ndarray
    """``(effects, causes)``: the reciprocal of Satterthwaite's degrees of freedom for the part of
    the sandwich estimate that exceeds the classical variance. It is large if few rows make that."""
    kurtosis: np.ndarray
    """The excess kurtosis of each effect's residuals."""

    @property
    def factor(self) -> np.ndarray:
        """The whole inflation. It never makes a link surer than the classical test does."""
        return self.heteroskedastic.clip(min=1) * self.serial.clip(min=1)

    @classmethod
    def matters(cls, parts: Sequence[Self], rows: int) -> bool:
        """Return whether the residuals are clearly heavy-tailed or autocorrelated."""
        kurtosis, rows = np.concatenate([part.kurtosis for part in parts]), max(rows, 1)
        heavy = kurtosis.mean() > 2.5 * np.sqrt(24 / (rows * len(kurtosis)))
        return bool(heavy or max(part.serial.max() for part in parts) > 1.05 + 40 / rows)


def inflation(fit: Fit, effects: np.ndarray, sample: Windows, lags: int) -> Inflation:
    """Estimate the inflation for each cause's first ``lags`` lags from centred windows."""
    causes, regressors = fit.coefficients.shape[2], sample.values[:, fit.columns]
    rows = max(len(regressors), 1)
    residuals = (
        sample.values[:, effects] - regressors @ fit.coefficients.reshape(len(effects), -1).T
    )
    partialled = regressors @ fit.precision
    kept = (1 - (partialled * regressors).sum(1, keepdims=True)).clip(min=1e-6)
    residuals, partialled = _unit_length(residuals), _unit_length(partialled[:, : lags * causes])

    errors, leverages = kept.sum() * (residuals / kept) ** 2, partialled**2
    heteroskedastic = errors.T @ leverages
    excess = (heteroskedastic - 1).clip(min=0) * reciprocal(heteroskedastic)
    doubt = excess**2 * ((errors**2).T @ leverages**2) * reciprocal(2 * heteroskedastic**2)
    serial = np.ones_like(heteroskedastic)
    for step in range(1, min(MOST_AUTOCORRELATIONS, rows // 5) + 1):
        if share := np.count_nonzero(sample.trial[step:] == sample.trial[:-step]) / rows:
            pair = (np.einsum("tc,tc->c", x[step:], x[:-step]) for x in (residuals, partialled))
            serial += 2 * np.outer(*pair) / share
    serial *= (
        1 - np.count_nonzero(sample.lengths) / rows
    )  # the intercepts' part is already paid for

    fourth, shape = rows * (residuals**4).sum(0), (len(effects), lags, causes)
    kurtosis = np.where(fourth > 0, fourth - 3, 0)
    by_cause = [part.reshape(shape).mean(1) for part in (heteroskedastic, serial, doubt)]
    return Inflation(by_cause[0], by_cause[1], by_cause[2] / lags, kurtosis)


def drifting_nodes(model: Autoregression, moments: Moments) -> np.ndarray:
    """Return whether each node is too persistent for so few rows to rule out a unit root."""
    persistence, length = model.own[0].sum(1), moments.rows / max(moments.trials, 1)
    return (persistence > 0.75) & (length * moments.coverage.diagonal() * (1 - persistence) < 40)


def dependent_nodes(model: Autoregression) -> np.ndarray:
    """Return whether each node is part of a linear relation that holds almost exactly."""
    n = model.num_nodes
    terms = min(model.depth + 1, int((model.freedom - 5) / (1.1 * n)))
    if terms < 1:
        return np.zeros(n, dtype=bool)
    # Measured against the innovations, since the lags of a drifting series are all much alike.
    size = np.maximum(model.innovation * model.freedom, 1e-8 * model.scatter.diagonal()[:n])
    scale = np.tile(np.sqrt(reciprocal(size)), terms)
    scatter = model.scatter[: terms * n, : terms * n] * np.outer(scale, scale)
    values, vectors = np.linalg.eigh(scatter + np.diag(scale == 0))
    involved = (vectors[:, values < 1e-5] ** 2).sum(1).reshape(terms, n).sum(0) > 1e-4
    return involved & (np.count_nonzero(involved) > 1)


def _unit_length(columns: np.ndarray) -> np.ndarray:
    return columns * reciprocal(np.linalg.norm(columns, axis=0))
