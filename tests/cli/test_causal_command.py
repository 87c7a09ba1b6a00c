import csv
import io
import sys

import numpy as np
import pytest
from PIL import Image

import torch_hebb as th
from torch_hebb.cli import main
from torch_hebb.cli.work import causal as mapping
from torch_hebb.data import read_table, write_table

NAMES = ["rain", "=flow", "$\\東京$"]


def weather(lag=1):
    values = np.random.default_rng(0).normal(size=(400, 3))
    values[lag:, 1] -= values[:-lag, 0]
    return values * [1, 1000, 0.01]


@pytest.fixture
def causal(tmp_path, capsys):
    def run(*options, trials=None, names=NAMES):
        paths = []
        for number, values in enumerate([weather()] if trials is None else trials):
            paths.append(tmp_path / f"{number}.csv")
            write_table(paths[-1], values.tolist(), names)
        status = main(["causal", *map(str, [*paths, *options])])
        printed = capsys.readouterr()
        return status, printed.out.splitlines(), printed.err

    return run


def test_it_prints_and_writes_the_default_map(causal, tmp_path):
    out = tmp_path / "out"
    status, lines, errors = causal("--out", out)
    assert (status, errors) == (0, "")
    assert lines[1].split()[:3] == ["rain", "→", "=flow"]
    assert lines[1].split()[3][:4] in ("-0.6", "-0.7")
    assert lines[1].split()[4:9] == ["lag", "1", "p", "<", "1e-16"]
    assert lines[-2].startswith("1 of 6 links are significant at a false discovery rate of 5%")
    assert "noise" in lines[2]

    expected = th.CausalMap(3).double()
    expected.observe(weather())
    matrix = read_table(out / "matrix.csv")
    assert matrix.names == NAMES
    np.testing.assert_allclose(matrix.values, expected.weight)
    with (out / "edges.csv").open(encoding="utf-8-sig") as file:
        edges = list(csv.reader(file))
    assert edges[0] == ["cause", "effect", "lag", "weight", "p_value", "q_value", "significant"]
    assert edges[1][:4] == ["rain", "'=flow", "1", str(matrix.values[1, 0])]
    assert float(edges[1][4]) == pytest.approx(expected.significance().p_value[1, 0].item(), abs=0)
    assert [edge[6] for edge in edges[1:]] == ["True"] + 5 * ["False"]
    assert len(edges) == 7
    with Image.open(out / "map.png") as picture:
        assert np.asarray(picture).std() > 0

    status, _, errors = causal("--out", out)
    assert status == 1
    assert "earlier output" in errors


def test_the_lags_are_chosen_unless_they_are_given(causal):
    _, lines, _ = causal(trials=[weather(3)])
    assert "3 lag(s) as chosen" in lines[0]
    assert "lag 3" in lines[1]
    assert causal("--lags", 1, trials=[weather(3)])[1][-1].startswith("0 of 6")


@pytest.mark.filterwarnings("default::UserWarning")
def test_subjects_are_the_same_in_files_and_in_a_long_table(causal):
    subjects = [part + 500 * n for n, part in enumerate(np.split(weather(), 10))]
    long = np.column_stack([np.concatenate(subjects), np.arange(400) // 40])
    _, lines, _ = causal(trials=subjects)
    assert "in 10 trials" in lines[0]
    assert lines[-1].startswith("1 of 6")
    for options in ([], ["--by", "who"], ["--by", 4]):
        _, same, errors = causal(*options, trials=[long], names=[*NAMES, "who"])
        assert same == lines
        assert ("'who' was taken to tell 10 subjects" in errors) == (not options)
    assert "4 variables," in causal("--by", "none", trials=[long], names=[*NAMES, "who"])[1][0]


@pytest.mark.parametrize("rule", ["hebbian", "differential", "error-correcting"])
def test_every_rule_finds_the_link(causal, rule):
    _, lines, _ = causal("--rule", rule, "--top", 1, "--columns", "=flow, rain")
    assert len(lines) == 3
    assert lines[1].startswith("  rain → =flow  -0.")


@pytest.mark.filterwarnings("default::UserWarning")
def test_markers_make_no_link_and_a_slip_is_refused(causal):
    values = weather()
    values[10::50, 0] = values[11::50, 2] = -999
    assert causal(trials=[values])[1][-1].startswith("1 of 6")
    values[200, 0] = 150
    status, _, errors = causal(trials=[values])
    assert status == 1
    assert "line 202, column 'rain'" in errors
    assert causal("--missing=-999,150", trials=[values])[1][-1].startswith("1 of 6")


def test_several_files_are_trials(causal):
    first, second = np.split(weather(), 2)
    apart = causal("--signal", "changes", trials=[first, second + 1e4])
    assert apart == causal("--signal", "changes", trials=[first, second])


@pytest.mark.filterwarnings("default::UserWarning")
def test_flaws_are_warned_of(causal):
    values = weather()
    values = np.column_stack([values, values[:, 0] + 2 * values[:, 2], np.ones(400)])
    values[5, 1] = np.nan
    status, _, errors = causal(trials=[values], names=list("abcde"))
    assert status == 0
    assert "1 missing value" in errors
    assert "'e' is constant" in errors
    assert "'a', 'c', 'd' determine each other" in errors


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ([], 5, "at least 7 rows"),
        (["--columns", "rain"], 400, "at least two columns"),
        (["--columns", "rain,snow"], 400, "no column 'snow'"),
        (["--by", "who"], 400, "for by, the table has no column 'who'"),
        (["--fdr", 5], 400, "--fdr must be"),
        (["--lags", 0], 400, "--lags must be"),
        (["--lags", mapping.MAX_TERMS], 400, "over the limit"),
    ],
)
def test_refusals(causal, options, rows, message):
    status, lines, errors = causal(*options, trials=[weather()[:rows]])
    assert (status, lines) == (1, [])
    assert message in errors


def test_a_terminal_without_unicode(causal, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", terminal)
    assert causal()[0] == 0
    terminal.seek(0)
    assert "rain -> =flow" in terminal.read()
