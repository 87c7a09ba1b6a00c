"""What is taken off a series before its links are sought: trials' own levels, and a trend."""

import numpy as np

from torch_hebb.causal.moments import Moments, Windows, reciprocal
from torch_hebb.causal.regression import Autoregression, critical_correlation, invert

MOST_ITERATIONS = 50


def about_levels(moments: Moments) -> Autoregression:
    """Return the autoregression with an intercept for each trial."""
    return Autoregression(moments.scatter[:-1, :-1], moments.freedom, len(moments.pairs))


def trend_slopes(moments: Moments) -> np.ndarray:
    """Return the slope of each column against time."""
    return moments.scatter[-1, :-1] * reciprocal(moments.scatter[-1, -1])


def about_trend(moments: Moments) -> Autoregression:
    """Return the autoregression with an intercept for each trial and one linear trend."""
    whole = moments.scatter[:-1, :-1]
    scatter = whole - np.outer(moments.scatter[-1, :-1], trend_slopes(moments))
    straight = scatter.diagonal() < 1e-13 * whole.diagonal()
    scatter[straight], scatter[:, straight] = 0, 0
    return Autoregression(scatter, moments.freedom - 1, len(moments.pairs))


def has_trend(moments: Moments) -> bool:
    """Return whether time helps to predict some node beyond that node's own past.

    If so, any other series with a trend would stand in for time, and seem to be a cause.
    """
    level, trend = about_levels(moments), about_trend(moments)
    explained = (level.own[1] - trend.own[1]) * reciprocal(level.own[1])
    least = critical_correlation(0.01 / level.num_nodes, trend.freedom - trend.depth)
    return bool(explained.max() > least**2)


def share_a_level(windows: Windows) -> bool:
    """Return whether the trials differ only for a while, as after a perturbation.

    A subject's own level lasts, so it makes the beginning and the end of a trial covary as much as
    the trials' means vary. A passing difference does not, and it is evidence of the dynamics that
    an intercept for each trial would throw away.
    """
    lengths, trial = windows.lengths, windows.trial
    if np.count_nonzero(lengths) < 3:
        return False
    by_lag = windows.by_lag(windows.values)
    place, edge = np.arange(len(trial)) - np.searchsorted(trial, trial), lengths[trial] / 10

    def means(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        counts = windows.trial_sums(~np.isnan(values) & chosen[:, None])
        sums = windows.trial_sums(np.nan_to_num(values) * chosen[:, None])
        return sums / np.where(counts > 0, counts, np.nan)

    parts = np.stack(
        [
            means(by_lag[:, -1], place < edge),
            means(by_lag[:, 0], lengths[trial] - 1 - place < edge),
            means(by_lag[:, 0], place >= 0),
        ]
    )
    within = np.nansum((by_lag[:, 0] - parts[2, trial]) ** 2, axis=0)
    within *= within > 1e-24 * np.nansum(by_lag[:, 0] ** 2, axis=0)
    known = ~np.isnan(parts).any(0)
    parts = np.where(known, parts, 0)
    early, late, whole = (parts - parts.sum(1, keepdims=True) * reciprocal(known.sum(0))) * known
    lasting, total = (early * late).sum(0), (whole**2).sum(0)
    rows = lengths[lengths > 0].mean() + by_lag.shape[1] - 1
    return bool((lasting - 0.75 * (1 - 2 / rows) * total) @ reciprocal(within) < 0)


def without_panel_bias(model: Autoregression, moments: Moments) -> Autoregression:
    """Correct the bias that intercepts for many short trials give to a regression on the past.

    A trial's mean holds its later shocks, so subtracting it makes the past correlate with them.
    This is Nickell's bias. Its size follows from the coefficients and the trials' lengths, so the
    coefficients are iterated until their normal equations hold with the bias allowed for. The
    result is ``model`` itself where the bias is well below the standard errors.
    """
    if moments.trials < 2 or moments.trials**2 < 0.1 * moments.rows or model.is_underdetermined():
        return model
    n, overlaps = model.num_nodes, np.trim_zeros(moments.counts[2:], "b")
    total, cross, among = model.scatter[:n, :n], model.scatter[:n, n:], model.scatter[n:, n:]
    precision, units = invert(among), reciprocal(total.diagonal())

    def residual(slopes: np.ndarray) -> np.ndarray:
        return total - slopes @ cross.T - cross @ slopes.T + slopes @ among @ slopes.T

    slopes, last = cross @ precision, np.inf
    for _ in range(MOST_ITERATIONS):
        shocks = residual(slopes) / model.freedom
        step = (cross + shocks @ _carried(slopes, overlaps).T) @ precision - slopes
        size = (step @ among * step).sum(1) @ units
        if not 1e-8 < size < last:  # settled, or running away as near a unit root
            break
        slopes, last = slopes + step, size
    cross, total = slopes @ among, residual(slopes) + slopes @ among @ slopes.T
    return Autoregression(np.block([[total, cross], [cross.T, among]]), model.freedom, n)


def _carried(slopes: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """Return how much of a shock the regressors of its trial hold on average, over all trials."""
    n, width = slopes.shape
    response, carried = np.eye(width, n), np.zeros((width, n))
    for overlap in overlaps:
        carried += overlap * response
        response = np.vstack([slopes @ response, response[:-n]])
    return carried
