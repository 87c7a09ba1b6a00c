"""Choosing the number of lags from the data."""

from collections.abc import Sequence

import numpy as np

from torch_hebb.causal import baselines
from torch_hebb.causal.gaps import absorb
from torch_hebb.causal.moments import Moments, Windows, reciprocal
from torch_hebb.causal.regression import Autoregression, critical_correlation

MOST_LAGS = 12
MOST_REGRESSORS = 400
MOST_CELLS = 2**23
"""A longer series is judged by as many of its first rows as give this many values of windows."""

LEVEL = 0.0005
"""How often chance alone makes a lag seem needed by some link, and likewise by some own past."""


def choose_lags(trials: Sequence[np.ndarray], changes: bool) -> int:
    """Return the longest lag that is needed, of those that the data leave room to try."""
    nodes = trials[0].shape[1]
    trials = [np.diff(trial, axis=0) for trial in trials] if changes else trials
    limit = MOST_CELLS // min(nodes * MOST_LAGS, MOST_REGRESSORS)
    rows = np.concatenate([trial[:limit] for trial in trials])[:limit]
    clock = np.concatenate([np.arange(len(trial[:limit])) for trial in trials])[:limit]
    deepest = _room_for_lags(rows, clock)
    if deepest == 1:
        return 1
    windows = Windows.of(rows, clock, deepest, start=deepest)
    moments, _ = absorb(Moments.empty(nodes, deepest), windows.pooled() if changes else windows)
    model = baselines.about_trend(moments)
    for depth in range(deepest, 1, -1):
        if needs_last_lag(baselines.without_panel_bias(model.truncated(depth), moments), moments):
            return depth
    return 1


def needs_last_lag(model: Autoregression, moments: Moments) -> bool:
    """Return whether the last lag lowers Schwarz's criterion, or has one clear coefficient.

    The criterion alone would overlook a single delayed link among many variables.
    """
    nodes = np.flatnonzero(model.innovation)
    if not len(nodes) or model.is_underdetermined():
        return False
    count, shorter = len(nodes), model.truncated(model.depth - 1)
    fit, freedom = model.solve(nodes, nodes), model.freedom - count * model.depth
    # Evidence counts for less where values were completed, which was done from the same rows.
    trust = moments.coverage[np.ix_(nodes, nodes)]
    gain = freedom * np.log(shorter.solve(nodes, nodes).residual / fit.residual) @ trust.min(1) ** 2
    sizes = np.abs(fit.partial_correlations()[:, -1]) * trust
    own = (1 - model.own[1] * reciprocal(shorter.own[1]))[nodes].clip(min=0)
    own = np.sqrt(own) * trust.diagonal()
    return bool(
        gain > count**2 * np.log(model.freedom) + 10
        or sizes.max() > critical_correlation(LEVEL / count**2, freedom)
        or own.max() > critical_correlation(LEVEL / count, model.freedom - model.depth)
    )


def _room_for_lags(rows: np.ndarray, clock: np.ndarray) -> int:
    """Return the most lags that keep half of the windows, and four of them for each coefficient."""
    steps, nodes = np.arange(len(rows))[:, None], rows.shape[1]
    last_gap = np.maximum.accumulate(np.where(np.isnan(rows), steps, -1))
    unbroken = np.minimum(steps - last_gap - 1, clock[:, None])

    def windows(depth: int) -> float:
        return float(np.median((unbroken >= depth).sum(0)) - np.count_nonzero(clock == depth))

    depths = range(2, min(MOST_LAGS, MOST_REGRESSORS // nodes) + 1)
    return max((d for d in depths if windows(d) >= max(windows(1) / 2, 4 * nodes * d)), default=1)
