"""From the moments of a series to the edges of its map."""

from typing import NamedTuple

import numpy as np

from torch_hebb.causal import baselines
from torch_hebb.causal.moments import Moments, reciprocal
from torch_hebb.causal.regression import Autoregression, Fit, equations

EXTRA_LAG_PENALTY = 20
"""The further ridge penalty on the extra lag, in rows for each cause."""

LATER_LAG_DOUBT = 2
GAP_DOUBT = 6
"""An edge at a lag beyond the first, or one that rests on fewer rows than the others, is shrunk
unless its square exceeds so many times the variance that chance gives it or adds to it."""


class Evidence(NamedTuple):
    """The moments with the map's own lags, and with one extra lag if the signal is "both"."""

    plain: Moments
    extended: Moments | None = None

    @property
    def deepest(self) -> Moments:
        """The moments with the extra lag, unless it costs too many rows or any node."""
        plain, extended = self
        if extended is None or extended.freedom < 0.6 * plain.freedom:
            return plain
        return extended if (extended.varies == plain.varies).all() else plain

    @property
    def has_trend(self) -> bool:
        """Whether a linear trend is taken off, which only the signal "both" does."""
        return self.extended is not None and baselines.has_trend(self.plain)

    def fit(self, model: Autoregression, effects: np.ndarray, causes: np.ndarray, lags: int) -> Fit:
        """Solve as the signal asks: by ridge regression for "both", and else by least squares."""
        if self.extended is None:
            return model.least_squares(effects, causes)
        penalty = model.penalty(causes)
        penalty[lags:] += EXTRA_LAG_PENALTY * np.count_nonzero(model.innovation[causes])
        return model.solve(effects, causes, penalty)


def estimate_edges(evidence: Evidence, mask: np.ndarray, standardize: bool) -> np.ndarray:
    """Return partial correlations, or else regression coefficients, as ``[lag, effect, cause]``."""
    about = baselines.about_trend if evidence.has_trend else baselines.about_levels
    plain, deepest = about(evidence.plain), about(evidence.deepest)
    lags, n = plain.depth, plain.num_nodes
    edges = np.zeros((n, lags, n))
    if evidence.plain.freedom < 3:
        return edges.swapaxes(0, 1)
    first = baselines.without_panel_bias(plain.truncated(1), evidence.plain)
    deepest = baselines.without_panel_bias(deepest, evidence.deepest)
    for effects, causes in equations(mask):
        fit = evidence.fit(deepest, effects, causes, lags)
        found = (fit.partial_correlations() if standardize else fit.coefficients)[:, :lags]
        if standardize and evidence.extended is not None:
            found[:, 1:] = _denoised(found[:, 1:], LATER_LAG_DOUBT / deepest.freedom)
            alone = evidence.fit(first, effects, causes, lags).partial_correlations()[:, 0]
            found = _with_slow_effects(found, alone, fit.joint_correlations())
        edges[np.ix_(effects, np.arange(lags), causes)] = found
    if standardize:
        pairs = evidence.plain.pairs[:, None]
        added_by_gaps = (reciprocal(pairs) - 1 / evidence.plain.rows).clip(min=0)
        edges = _denoised(edges, GAP_DOUBT * added_by_gaps) * (pairs > 0)
    return edges.swapaxes(0, 1)


def _with_slow_effects(edges: np.ndarray, alone: np.ndarray, joint: np.ndarray) -> np.ndarray:
    """Raise each pair's strongest edge to its size in the lag-1 model, as far as ``joint`` allows.

    The lags of a smooth cause are so alike that none of them adds much to the others, and only the
    lag-1 model shows its strength. But that model also credits a node's momentum to its neighbours,
    and such a link has no ``joint`` correlation once there are more lags.
    """
    strongest = np.abs(edges).argmax(1)[:, None]
    edge = np.take_along_axis(edges, strongest, 1)
    size = np.minimum(np.abs(alone), joint)[:, None]
    raised = size * np.sign(np.where(strongest == 0, alone[:, None], edge))
    np.put_along_axis(edges, strongest, np.where(size > np.abs(edge), raised, edge), 1)
    return edges


def _denoised(edges: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """Shrink the correlations whose squares are not well above ``variance``, and spare the rest."""
    return edges * (edges**2 * reciprocal(edges**2 + variance)) ** 2


def forecast(
    evidence: Evidence,
    mask: np.ndarray,
    lags: int,
    past: np.ndarray,
    held: np.ndarray,
    changes: bool,
) -> np.ndarray:
    """Continue the rows ``past`` for one step for each row of ``held``, which is NaN where free."""
    moments = evidence.deepest
    model = baselines.without_panel_bias(baselines.about_levels(moments), moments)
    n, depth = model.num_nodes, model.depth
    slopes = np.zeros((n, (depth + 1) * n))
    for effects, causes in equations(mask) if moments.freedom >= 3 else ():
        fit = evidence.fit(model, effects, causes, lags)
        slopes[np.ix_(effects, fit.columns)] = fit.coefficients.reshape(len(effects), -1)
    usual = moments.open_mean[:-1].reshape(depth + 1, n)
    # A trial that has only just begun is expected to stay at the level of its last row.
    usual = np.where(np.isnan(usual), 0 if changes else past[-1], usual)

    course = np.vstack([past, held])
    for now in range(len(past), len(course)):
        recent = course[now - len(past) : now]
        recent = (np.diff(recent, axis=0) if changes else recent)[::-1][:depth]
        expected = usual[0] + slopes[:, n:] @ np.nan_to_num(recent - usual[1:]).ravel()
        expected += course[now - 1] if changes else 0
        course[now] = np.where(np.isnan(course[now]), expected, course[now])
    return course[len(past) :]
