"""Granger's F-test of every link, with control of the false discovery rate."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hebb.causal import baselines
from torch_hebb.causal.diagnostics import Inflation, dependent_nodes, drifting_nodes, inflation
from torch_hebb.causal.edges import Evidence
from torch_hebb.causal.lags import needs_last_lag
from torch_hebb.causal.moments import Moments, Windows, reciprocal
from torch_hebb.causal.regression import Autoregression, Fit, equations

GAP_CAUTION = 0.25
"""An F statistic is multiplied by the observed share of its information, raised to this power.
The degrees of freedom alone allow too little for long gaps, as simulations show."""


@dataclass(frozen=True)
class Significance:
    """How sure each link of a causal map is. The tensors are ``[effect, cause]``, on the CPU.

    Attributes:
        p_value: The chance of so much evidence if no lag of the cause helped to predict the effect.
            It is NaN for a link that is masked out, or that the data cannot test reliably.
        q_value: The lowest false discovery rate at which the link is significant, by the procedure
            of Benjamini and Hochberg over all tested links.
        significant: Whether ``q_value`` is at most ``false_discovery_rate``.
        false_discovery_rate: The expected share of false links among the significant ones.
        method: The model and the test in words, as for the methods section of a paper.
    """

    p_value: Tensor
    q_value: Tensor
    significant: Tensor
    false_discovery_rate: float
    method: str


class _Tests(NamedTuple):
    statistic: np.ndarray
    freedom: np.ndarray
    fit: Fit


def granger_tests(
    evidence: Evidence,
    samples: Sequence[Windows],
    mask: np.ndarray,
    rate: float,
    robust: bool | None,
    names: Sequence[str],
    strict: bool,
) -> Significance:
    """Test the links of ``mask``. ``samples`` are centred windows for each part of ``evidence``."""
    has_trend = evidence.has_trend
    about = baselines.about_trend if has_trend else baselines.about_levels
    plain = baselines.without_panel_bias(about(evidence.plain), evidence.plain)
    lags, drifting = plain.depth, drifting_nodes(plain, evidence.plain)
    deepest = baselines.without_panel_bias(about(evidence.deepest), evidence.deepest)
    augmented = deepest.depth > lags and (
        drifting.any() or needs_last_lag(deepest, evidence.deepest)
    )
    moments, corrected = (evidence.deepest, deepest) if augmented else (evidence.plain, plain)
    model, sample = about(moments), samples[int(augmented)]
    slopes = baselines.trend_slopes(moments) * has_trend
    sample = sample._replace(values=sample.values[:, :-1] - sample.values[:, -1:] * slopes)
    is_biased = not np.array_equal(model.scatter, corrected.scatter)

    statistic, freedom, factor, doubt = np.zeros((4, *mask.shape))
    found: list[Inflation] = []
    for effects, causes in equations(mask):
        tests, pairs = _f_tests(model, moments, effects, causes, lags), np.ix_(effects, causes)
        statistic[pairs], freedom[pairs] = tests.statistic, tests.freedom
        if is_biased:  # the correction adds noise of its own, so a link must pass both ways
            unbiased = _f_tests(corrected, moments, effects, causes, lags).statistic
            statistic[pairs] = np.minimum(tests.statistic, unbiased)
        found.append(inflation(tests.fit, effects, sample, lags))
        factor[pairs], doubt[pairs] = found[-1].factor, found[-1].doubt
    if robust is None:  # with an extra lag or with EM, the classical test holds only in the limit
        robust = bool(augmented or moments.imputed.any()) or Inflation.matters(
            found, len(sample.values)
        )

    tested = mask & np.outer(moments.varies, moments.varies) & (freedom >= 1)
    shrunken = np.zeros_like(mask)
    for effects, causes in equations(mask):
        shrunken[effects] = model.is_underdetermined(causes)
    tested &= _trusted(evidence, names, drifting & (not augmented), shrunken, strict)
    p_value, q_value = np.full((2, *mask.shape), np.nan)
    if robust:
        statistic, freedom = statistic * reciprocal(factor), freedom / (1 + freedom * doubt)
    from scipy import special, stats  # slow to import, and no layer needs it

    p_value[tested] = special.fdtrc(lags, freedom[tested], statistic[tested])
    q_value[tested] = stats.false_discovery_control(p_value[tested])

    features = {
        f"an intercept for each of {moments.trials:,.0f} trials": moments.trials > 1,
        "a correction of Nickell's bias": is_biased,
        "a linear trend": has_trend,
        "one extra lag (Toda-Yamamoto)": augmented,
        "a ridge penalty": shrunken.any(),
        "gaps completed by EM": moments.imputed.any(),
        "robust standard errors": robust,
    }
    used = ", ".join(name for name, is_used in features.items() if is_used)
    method = f"Granger F-tests in a VAR({lags})" + (used and f" with {used}")
    p, q = torch.from_numpy(p_value), torch.from_numpy(q_value)
    return Significance(p, q, q <= rate, rate, method)


def _f_tests(
    model: Autoregression, moments: Moments, effects: np.ndarray, causes: np.ndarray, lags: int
) -> _Tests:
    """Return the F statistic of each cause's first ``lags`` lags, and its residual freedom."""
    fit = model.least_squares(effects, causes)
    hat = fit.precision @ model.scatter[np.ix_(fit.columns, fit.columns)]
    covariance = hat @ fit.precision if model.is_underdetermined(causes) else fit.precision
    spent = 2 * np.trace(hat) - (hat * hat.T).sum()
    observed = _observed_share(fit, moments, effects, causes, lags)
    freedom = (model.freedom - moments.rows * (1 - observed) - spent).clip(min=0)
    ratio = fit.explained(covariance, lags) * reciprocal(fit.residual)[:, None]
    statistic = ratio * freedom / lags * observed**GAP_CAUTION
    return _Tests(statistic, freedom, fit)


def _observed_share(
    fit: Fit, moments: Moments, effects: np.ndarray, causes: np.ndarray, lags: int
) -> np.ndarray:
    """Return how much of the information on each link was observed, and not completed by EM."""
    share = moments.coverage[np.ix_(effects, causes)]
    if not moments.imputed.any():
        return share
    errors = np.zeros((len(effects), len(moments.imputed)))
    errors[np.arange(len(effects)), effects] = 1
    errors[:, fit.columns] = -fit.coefficients.reshape(len(effects), -1)
    of_effect = 1 - (errors @ moments.imputed * errors).sum(1) * reciprocal(fit.residual)
    imputed = moments.imputed[np.ix_(fit.columns, fit.columns)]
    lost = (fit.precision @ imputed * fit.precision).sum(1) * reciprocal(fit.precision.diagonal())
    of_cause = 1 - lost.reshape(-1, len(causes))[:lags].max(0)
    return np.minimum(share, np.outer(of_effect.clip(min=0), of_cause.clip(min=0)))


def _trusted(
    evidence: Evidence,
    names: Sequence[str],
    drifting: np.ndarray,
    shrunken: np.ndarray,
    strict: bool,
) -> np.ndarray:
    """Return which links get a p-value, and say why others get none or a doubtful one."""

    def named(nodes: np.ndarray) -> str:
        listed = [repr(names[node]) for node in np.flatnonzero(nodes).tolist()]
        return ", ".join(listed[:12]) + ", ..." * (len(listed) > 12)

    if (absent := evidence.plain.pairs.diagonal() == 0).any():
        warnings.warn(
            f"{named(absent)} had too few values in a row, and took no part", stacklevel=5
        )
    dependent = dependent_nodes(baselines.about_levels(evidence.deepest))
    doubts = {
        f"{named(dependent)} determine each other, at once or across lags, so their effects cannot "
        "be told apart; leave one out": dependent,
        f"{named(drifting)} seem(s) to drift, which makes p-values too small; the signal 'both' "
        "allows for that if the trials are long enough, and so does 'changes'": drifting,
        f"{evidence.plain.rows:,.0f} usable rows are too few for least squares on {len(names)} "
        "variables, so indirect links could pass for direct ones; use fewer variables or "
        "lags": shrunken & bool(evidence.plain.rows),
    }
    trusted = np.ones_like(shrunken)
    for message, doubtful in doubts.items():
        if doubtful.any():
            trusted &= ~(doubtful & strict)
            outcome = ". Those links are not tested, unless strict is turned off" * strict
            warnings.warn(message + outcome, stacklevel=5)
    return trusted
