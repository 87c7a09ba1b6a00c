import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.tsa.stattools import grangercausalitytests

import torch_hebb as th
from experiments.causal import nulls
from torch_hebb.data import autoregression

SERIES = autoregression(4, 300, density=0.3).series.numpy()


def significance(series, *, robust=None, strict=True, **options):
    return th.CausalMap.from_series(series, **options).significance(robust=robust, strict=strict)


def reference(trials, lags, extra=0, trend=False):
    """The p-values of statsmodels' F-tests, with a dummy variable for each trial."""
    depth, n = lags + extra, trials[0].shape[1]
    parts = [
        [trial[depth - lag : len(trial) - lag] for lag in range(depth + 1)]
        + [np.tile(dummy, (len(trial) - depth, 1))]
        + [np.arange(len(trial) - depth)[:, None]] * trend
        for trial, dummy in zip(trials, np.eye(len(trials)), strict=True)
    ]
    now, design = np.hsplit(np.block(parts), [n])
    p_values = np.full((n, n), np.nan)
    for effect, cause in zip(*np.nonzero(1 - np.eye(n)), strict=True):
        fit = sm.OLS(now[:, effect], design, missing="drop").fit()
        p_values[effect, cause] = fit.f_test(np.eye(design.shape[1])[cause : lags * n : n]).pvalue
    return p_values


@pytest.mark.parametrize("signal", ["both", "levels"])
@pytest.mark.parametrize("lags", [1, 3])
def test_p_values_are_those_of_statsmodels(signal, lags):
    found = significance(SERIES, lags=lags, signal=signal)
    assert found.method == f"Granger F-tests in a VAR({lags})"
    np.testing.assert_allclose(found.p_value, reference([SERIES], lags), rtol=1e-6)
    between = ~np.eye(4, dtype=bool)
    verdicts, q_values, *_ = multipletests(found.p_value[between], method="fdr_bh")
    np.testing.assert_allclose(found.q_value[between], q_values)
    assert found.significant[between].tolist() == verdicts.tolist()


def test_two_series_give_the_textbook_granger_test():
    expected = grangercausalitytests(SERIES[:, :2], [2])[2][0]["ssr_ftest"][1]
    found = significance(SERIES[:, :2], lags=2, signal="levels")
    assert found.p_value[0, 1] == pytest.approx(expected)


def test_each_variant_of_the_model_agrees_with_statsmodels():
    trials, sloped = [SERIES[:140], SERIES[140:] + 7], SERIES + np.arange(300)[:, None] / 20
    walks, holed = np.random.default_rng(1).normal(size=(300, 3)).cumsum(0), SERIES.copy()
    holed[[50, 200], [1, 2]] = np.nan
    changes = [np.diff(SERIES, axis=0)]
    for series, signal, expected, words in [
        (trials, "both", reference(trials, 1), "each of 2 trials"),
        (sloped, "both", reference([sloped], 1, trend=True), "trend"),
        (walks, "both", reference([walks], 1, extra=1), "Toda-Yamamoto"),
        (SERIES, "changes", reference(changes, 1), ""),
    ]:
        found = significance(series, lags=1, signal=signal, robust=False)
        assert words in found.method
        np.testing.assert_allclose(found.p_value, expected, rtol=1e-5)
    holed[[50, 200]] = np.nan
    np.testing.assert_allclose(significance(holed, lags=1).p_value, reference([holed], 1), 1e-6)


def test_robust_errors_are_hc3_where_those_are_larger():
    rng = np.random.default_rng(0)
    series = rng.normal(size=(2000, 2)) * np.repeat([1, 5], [1800, 200])[:, None]
    fit = sm.OLS(series[1:, 0], sm.add_constant(series[:-1])).fit(cov_type="HC3")
    found = significance(series, lags=1, signal="levels")
    assert "robust" in found.method
    assert stats.norm.isf(found.p_value[0, 1] / 2) == pytest.approx(abs(fit.tvalues[2]), rel=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", nulls.KINDS)
def test_independent_series_seldom_give_a_link(kind):
    runs = [significance(kind(np.random.default_rng(seed)), missing=False) for seed in range(8)]
    assert sum(bool(run.significant.any()) for run in runs) <= 2


def test_two_outliers_in_a_row_are_no_link():
    series = np.random.default_rng(0).normal(size=(300, 3))
    series[100, 0] = series[101, 1] = 30
    assert significance(series, lags=1, missing=False, robust=False).significant[1, 0]
    assert not significance(series, missing=False).significant.any()


def test_a_masked_link_is_not_tested_and_not_counted():
    mask = np.zeros((4, 4), dtype=bool)
    mask[0, 1] = True
    found = significance(SERIES, lags=1, mask=mask)
    assert found.p_value.isfinite().tolist() == mask.tolist()
    assert found.q_value[0, 1] == found.p_value[0, 1]


@pytest.mark.parametrize("lag", [1, 2, 7])
def test_one_delayed_link_among_many_variables_sets_the_lags(lag):
    series = np.random.default_rng(0).normal(size=(600, 10))
    series[lag:, 1] += 0.4 * series[:-lag, 0]
    causal = th.CausalMap.from_series(series)
    assert causal.lags == range(1, lag + 1)
    assert causal.links()[0][:3] == (0, 1, lag)
    assert causal.significance().significant[1, 0]


@pytest.mark.parametrize("shift", [0, 1, 3])
def test_columns_that_determine_each_other_are_named(shift):
    series = SERIES.copy()
    series[:, 3] = 2 * np.roll(series[:, 0], shift) + 1
    with pytest.warns(UserWarning, match="^'a', 'd' determine each other"):
        tests = th.CausalMap.from_series(series).significance(names="abcd")
    assert tests.p_value.isnan().all(0).tolist() == [True, False, False, True]


def test_markers_make_no_link_and_a_slip_is_refused():
    series, gaps = SERIES.copy(), SERIES.copy()
    series[10::50, 0] = series[11::50, 2] = -999
    gaps[series == -999] = np.nan
    expected = th.CausalMap.from_series(gaps, lags=1).weight
    with pytest.warns(UserWarning, match="mark a missing value"):
        assert th.CausalMap.from_series(series, lags=1).weight.equal(expected)
    assert th.CausalMap.from_series(series, lags=1, missing=-999).weight.equal(expected)
    with pytest.raises(ValueError, match=r"row 10 of node 0 holds -999.*set missing"):
        th.CausalMap(series.shape[1]).observe(series)
    (stream := th.CausalMap(series.shape[1], missing=[-999])).observe(series)
    np.testing.assert_allclose(stream.weight, expected, atol=1e-6)
    gaps[5, 1] = 4000
    with pytest.raises(ValueError, match=r"row 5, column 'node 1'.*far from all others"):
        th.CausalMap.from_series(gaps)


@pytest.mark.parametrize("strict", [True, False])
def test_doubtful_tests_are_withheld(strict):
    with pytest.warns(UserWarning, match="to drift"):
        drifting = significance(SERIES.cumsum(0), lags=1, signal="levels", strict=strict)
    with pytest.warns(UserWarning, match="too few for least squares"):
        short = significance(np.random.default_rng(0).normal(size=(20, 30)), strict=strict)
    assert drifting.p_value.isnan().all() == short.p_value.isnan().all() == strict


def test_impossible_tests_are_refused():
    with pytest.raises(RuntimeError, match="without a rule"):
        significance(SERIES, rule=th.rules.ErrorCorrecting())
    with pytest.raises(ValueError, match="at least one row"):
        significance([])
    with pytest.warns(UserWarning, match="too few values"):
        assert th.CausalMap(3).significance().p_value.isnan().all()
