"""Subjects and gaps."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal

import torch_hebb as th
from experiments.causal import families
from experiments.causal.recovery import score


def weights(series, **options):
    return th.CausalMap.from_series(series, lags=1, **options).weight.numpy()


def with_gaps(series, share, rng):
    return np.where(rng.random(series.shape) < share, np.nan, series)


def chain(rng, steps, nodes, persistence=0.5):
    """Node 0 drives node 1, which drives node 2."""
    series = rng.normal(size=(steps, nodes))
    for node in range(nodes):
        series[1:, node] += series[:-1, node - 1] * (node in (1, 2))
        series[:, node] = signal.lfilter([1], [1, -persistence], series[:, node])
    return series


@pytest.mark.parametrize(
    "options", [{}, {"signal": "levels"}, {"rule": th.rules.ErrorCorrecting()}]
)
def test_the_levels_of_subjects_make_no_links(options):
    rng = np.random.default_rng(0)
    subjects = rng.normal(size=(10, 200, 3)) + 5 * rng.normal(size=(10, 1, 1))
    assert np.abs(weights(subjects, **options)).max() < 0.1


def test_a_short_panel_gives_the_true_coefficients_and_no_reverse_link():
    rng, matrix = np.random.default_rng(0), np.array([[0.5, 0], [0.5, 0.3]])
    panel = rng.normal(size=(30, 3000, 2))
    for t in range(1, 30):
        panel[t] += panel[t - 1] @ matrix.T
    panel = (panel[-6:] + rng.normal(scale=3, size=(3000, 2))).swapaxes(0, 1)
    causal = th.CausalMap.from_series(panel, standardize=False, self_connections=True)
    np.testing.assert_allclose(causal.weight, matrix, atol=0.04)
    assert causal.significance().significant[[1, 0], [0, 1]].tolist() == [True, False]


@pytest.mark.parametrize("family", [families.relaxing_genes, families.short_trials])
def test_trials_that_share_a_level_keep_up_with_pooled_least_squares(family):
    scores = [score(family(np.random.default_rng(seed))) for seed in range(6)]
    assert np.mean([each["default"] - each["least squares"] for each in scores]) > -0.02


@pytest.mark.parametrize("share", [0.01, 0.2])
@pytest.mark.parametrize("persistence", [0.5, 1.0])
def test_gaps_neither_make_nor_erase_links(share, persistence):
    rng = np.random.default_rng(0)
    series = chain(rng, 2000, 4)
    series[:, 0] += signal.lfilter([0.1], [1, -persistence], 1 + rng.normal(size=2000))
    series[:, 3] = signal.lfilter([1], [1, -persistence], 0.1 + rng.normal(size=2000))
    np.testing.assert_allclose(weights(with_gaps(series, share, rng)), weights(series), atol=0.06)


@pytest.mark.parametrize("where", ["scattered", "late starts"])
def test_a_wide_drifting_table_keeps_its_links_when_few_rows_are_complete(where):
    rng = np.random.default_rng(0)
    series = chain(rng, 500, 60)
    series[:, 3:] = (series[:, 3:] + 0.2).cumsum(0)
    holed = with_gaps(series, 0.02 * (where == "scattered"), rng)
    if where == "late starts":
        holed[:200, [0, 10]] = holed[300:, 20] = np.nan
    found, expected = weights(holed), weights(series)
    np.testing.assert_allclose(found[[1, 2], [0, 1]], expected[[1, 2], [0, 1]], atol=0.12)
    found[[1, 2], [0, 1]] = 0
    assert np.abs(found).max() < 0.25


@pytest.mark.parametrize("kept", [slice(0, 12), slice(0, 100), slice(None, None, 7)])
def test_a_mostly_empty_column_does_not_top_the_list(kept):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        series = rng.normal(size=(2000, 4))
        series[1:, 1] += 0.2 * series[:-1, 0]
        sparse = np.full(2000, np.nan)
        sparse[kept] = series[kept, 3]
        causal = th.CausalMap.from_series(np.column_stack([series[:, :3], sparse]))
        assert causal.links()[0][:2] == (0, 1)


def test_a_column_that_takes_no_part_is_named():
    series = chain(np.random.default_rng(0), 300, 4)
    series[5:, 3] = np.nan
    with pytest.warns(UserWarning, match="'node 3' had too few values"):
        found = th.CausalMap.from_series(series).significance()
    assert found.significant.nonzero().tolist() == [[1, 0], [2, 1]]


def masked(series):
    return np.ma.masked_equal(np.nan_to_num(series, nan=-9999), -9999)


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize(
    "convert",
    [
        masked,
        lambda x: masked(x).astype(int),
        lambda x: list(masked(x)),
        lambda x: [list(row) for row in masked(x)],
        lambda x: masked(x).tolist(),
        lambda x: pd.DataFrame(x).astype("Int64"),
        lambda x: pd.DataFrame(x).astype({0: "Float64"}),
        lambda x: pd.DataFrame(x).astype("Int64").to_numpy().tolist(),
        lambda x: torch.masked.masked_tensor(torch.tensor(masked(x).data), torch.tensor(x == x)),
    ],
)
def test_every_mark_of_a_missing_value_counts(convert):
    rng = np.random.default_rng(0)
    series = with_gaps((10 * chain(rng, 100, 3)).round(), 0.02, rng)
    np.testing.assert_array_equal(weights(convert(series)), weights(series))
