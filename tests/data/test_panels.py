"""Subjects, trials and jumps in the times."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from torch_hebb.data import read_series

PANEL = np.random.default_rng(0).normal(size=(6, 5, 2)).round(3)
SUBJECTS = {
    "id": [1, 2, 3, 4, 5, 6],
    "Subject ID": [17, 4, 230, 8, 9, 1],
    "participant": ["T1", "T2", "T3", "T4", "A1", "A2"],
    "land": ["Peru", "Chad", "Mali", "Cuba", "Fiji", "Oman"],
    "code": [604, 148, 466, 192, 242, 512],
    "nr": [13, 17, 18, 45, 110, 120],
    "sample": [1, 2, 3, 4, 5, 6],
    "root_id": [720575940621039145 + n for n in range(6)],
}
TIMES = {
    "year": range(2003, 2008),
    "time": [0, 0.5, 1, 1.5, 2],
    "wave": range(1, 6),
    "date": [date(2024, 2, 27) + timedelta(n) for n in range(5)],
}


def long_table(subject, time):
    frame = pd.DataFrame(PANEL.reshape(-1, 2), columns=["a", "b"])
    frame[subject] = np.repeat(SUBJECTS[subject], 5)
    if time:
        frame[time] = list(TIMES[time]) * 6
    return frame


@pytest.fixture
def read(tmp_path):
    def read(frame, **options):
        frame.to_csv(tmp_path / "table.csv", index=False)
        return read_series(tmp_path / "table.csv", **options)

    return read


@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("time", [*TIMES, None])
@pytest.mark.parametrize("subject", SUBJECTS)
def test_the_subject_column_is_found_in_any_position(read, subject, time, place):
    names = [time, "a", "b"] if time else ["a", "b"]
    names.insert(place, subject)
    with pytest.warns(UserWarning, match=f"'{subject}' was taken to tell 6 subjects"):
        table = read(long_table(subject, time)[names])
    assert table.names == ["a", "b"]
    np.testing.assert_array_equal(table.trials(), PANEL)


@pytest.mark.filterwarnings("ignore:.*was taken to tell 6 subjects")
@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("subject", SUBJECTS)
def test_the_rows_of_a_panel_may_come_in_any_order(read, subject, time):
    frame = long_table(subject, time)[[subject, time, "a", "b"]]
    by_time = frame.sort_values(time, kind="stable")
    np.testing.assert_array_equal(read(by_time).trials(), PANEL)
    shuffled = read(frame.sample(frac=1, random_state=0)).trials()
    assert sorted(trial.tolist() for trial in shuffled) == sorted(PANEL.tolist())


@pytest.mark.parametrize("time", [*TIMES, None])
def test_row_numbers_do_not_hide_the_subjects(read, time):
    with pytest.warns(UserWarning, match="'land' was taken"):
        np.testing.assert_array_equal(read(long_table("land", time).reset_index()).trials(), PANEL)


def test_by_settles_it(read):
    frame = long_table("code", None).assign(session=[1, 1, 1, 2, 2] * 6)
    assert len(read(frame, by="code", index=False).trials()) == 6
    with pytest.warns(UserWarning, match="6 subject.*fewer than three rows.*line 5"):
        assert len(read(frame, by=[3, "session"]).trials()) == 12
    assert len(read(frame, by=False).trials()) == 1
    with pytest.raises(ValueError, match="line 3 has no value in 'code'"):
        read(frame.assign(code=frame.code.where(frame.index != 1)), by="code")


def test_a_trait_of_the_subjects_is_named(read):
    with pytest.warns(UserWarning, match="'age' is constant within each subject"):
        read(long_table("id", "year").eval("age = 20 + 3 * id"), by="id")


def test_the_name_of_a_subject_may_vary_in_case_and_spacing(read):
    frame = long_table("land", "year")
    frame.loc[[1, 7], "land"] = "PERU", " chad "
    np.testing.assert_array_equal(read(frame, by="land").trials(), PANEL)


def test_codes_with_a_hyphen_are_no_dates(read):
    frame = long_table("id", "year")
    frame.insert(0, "code", [f"{n + 1}-1" for n in range(30)])
    np.testing.assert_array_equal(read(frame, by="id").trials(), PANEL)


def test_a_time_that_starts_anew_begins_a_trial(read):
    with pytest.warns(UserWarning, match="taken as 6 trials"):
        np.testing.assert_array_equal(
            read(long_table("id", "time")[["time", "a", "b"]]).trials(), PANEL
        )


def test_measurements_are_not_mistaken_for_subjects_or_times(read):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=60), "sleep time": rng.integers(5, 10, 60)})
    frame = frame.assign(treated=np.arange(60) // 30, rate=np.repeat([1, 2, 5], [10, 35, 15]))
    table = read(frame)
    assert (table.names, len(table.trials())) == (list(frame), 1)


DAYS = pd.date_range("2023-12-10", periods=100)
MONTHS = pd.date_range("2001-01-01", periods=100, freq="MS")
HOURS = pd.date_range("2024-02-27", periods=100, freq="h")


@pytest.mark.parametrize(
    "times",
    [
        {"date": DAYS},
        {"date": MONTHS},
        {"date": DAYS.strftime("%Y%m%d")},
        {"period": MONTHS.strftime("%Y%m")},
        {"year": range(1900, 2000)},
        {"time": np.arange(100) / 10},
        {"year": MONTHS.year, "month": MONTHS.month},
        {"year": DAYS.year, "doy": DAYS.day_of_year},
        {"year": DAYS.year, "month": DAYS.month, "day": DAYS.day},
        {"year": HOURS.year, "month": HOURS.month, "day": HOURS.day, "hour": HOURS.hour},
        {"date": HOURS.date, "hour": HOURS.hour},
    ],
    ids=" ".join,
)
def test_a_jump_in_the_times_becomes_empty_rows(read, times):
    values = np.random.default_rng(0).normal(size=(100, 2)).round(3)
    frame = pd.DataFrame(times).assign(a=values[:, 0], b=values[:, 1])
    np.testing.assert_array_equal(read(frame).trials(), [values])
    values[40:43] = np.nan
    with pytest.warns(UserWarning, match="1 row.*gap in time, first line 42"):
        np.testing.assert_array_equal(read(frame.drop([40, 41, 42])).trials(), [values])


def test_working_days_follow_each_other(read):
    frame = pd.DataFrame(
        {"date": pd.bdate_range("2024-01-01", periods=30), "a": PANEL[..., 0].ravel()}
    )
    with pytest.warns(UserWarning, match="Monday counts as one step after Friday"):
        assert len(read(frame).trials()[0]) == 30
