"""Markers of missing values and slips, and the real values that look like them."""

import numpy as np
import pytest
from sklearn import datasets

from torch_hebb.data import read_series, read_table

LEVELS = (15 + np.random.default_rng(0).normal(size=(200, 2))).round(2)


def with_cells(value, count=1, column=LEVELS[:, 0]):
    column = np.array(column, dtype=float)
    column[5 : 5 + count] = value
    return {"b": LEVELS[: len(column), 1], "a": column}


@pytest.mark.filterwarnings("ignore:.*missing value.s.:")
@pytest.mark.parametrize("read", [read_table, read_series])
@pytest.mark.parametrize("count", [1, 120])
@pytest.mark.parametrize("marker", [-999, -99.9, -9999, -99, 999, 9999.9, -3.4e38, 9.96921e36])
def test_a_plain_marker_is_a_missing_value(read, marker, count):
    with pytest.warns(UserWarning, match=f"{count} cell.* of 'a' .* mark a missing value"):
        values = read(with_cells(marker, count)).values
    np.testing.assert_array_equal(values[:, 1], with_cells(np.nan, count)["a"])


@pytest.mark.parametrize(
    ("marker", "column"),
    [
        (99, np.arange(200) % 5),
        (-999, 500 * LEVELS[:, 0]),
        (-999, 2000 * (LEVELS[:, 0] - 15) + 0.5),
    ],
    ids=["ratings", "wide", "both signs"],
)
def test_a_marker_is_found_whatever_the_scale(marker, column):
    with pytest.warns(UserWarning, match="6 cell"):
        assert np.isnan(read_table(with_cells(marker, 6, column)).values).sum() == 6


@pytest.mark.parametrize(("value", "count"), [(1512, 1), (151.2, 1), (-888, 9), (123456789, 60)])
def test_a_value_far_from_all_others_is_refused_until_it_is_explained(value, count):
    table = with_cells(value, count)
    with pytest.raises(ValueError, match=f"row 6, column 'a': {count} value.* {value} .*missing"):
        read_series(table)
    assert read_series(table, missing=False).values[5, 1] == value
    assert np.isnan(read_table(table, missing=[value]).values).sum() == count


def test_heavy_tails_and_real_nines_are_left_alone():
    rng = np.random.default_rng(0)
    columns = {
        "income": rng.lognormal(10, 1.5, (1000, 10)).round(),
        "wealth": rng.pareto(1, (1000, 10)),
        "returns": rng.standard_t(3, (1000, 10)),
        "counts": rng.negative_binomial(0.2, 0.01, (1000, 10)),
        "rain": rng.gamma(0.5, 8, (1000, 10)).round(1) * (rng.random((1000, 10)) < 0.2),
        "prices": rng.choice([9, 19, 29, 999], (1000, 2)),
        "percent": rng.integers(0, 100, (1000, 2)),
        "depth": rng.integers(-999, 0, (1000, 2)),
    }
    for load in (datasets.load_wine, datasets.load_breast_cancer, datasets.load_diabetes):
        columns[load.__name__] = load().data
    for values in columns.values():
        np.testing.assert_array_equal(read_table(values, index=False).values, values)


def test_missing_must_be_numbers():
    with pytest.raises(ValueError, match="missing must be"):
        read_table(LEVELS, missing=True)


@pytest.mark.parametrize("row", [1, 7777, 20_001])
def test_a_slip_is_found_anywhere_in_a_long_column(row):
    column = np.random.default_rng(0).normal(size=20_002)
    column[row] = 80
    with pytest.warns(UserWarning, match=f"row {row + 1}, column 'a'.* far from all others"):
        read_table({"a": column})


def test_a_late_space_before_a_cell_is_passed_over(tmp_path):
    lines = [f"2020-01-01,{n % 7}.5" for n in range(2000)]
    lines[1000:1002] = " 2020-01-02,1.5", '2020-01-03, "2.5"'
    (path := tmp_path / "late.csv").write_text("\n".join(["day,a", *lines]))
    table = read_table(path)
    assert table.index["day"][1000] == "2020-01-02"
    assert table.values[1000:1002, 0].tolist() == [1.5, 2.5]
