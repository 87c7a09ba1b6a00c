import json
import math
import sys
import types
from pathlib import Path

import pytest
import torch

from experiments import Claim, Result, mean_and_error, new_figure
from experiments.__main__ import main
from experiments._runner import load

CONFIGS = sorted((Path(__file__).parents[2] / "configs" / "figures").glob("*.yaml"))
TOY = "title: A line\nfunction: experiments.toy.line\nfull: {size: 5, slope: 2}\nquick: {size: 2}\n"


def line(*, size, slope):
    figure, axes = new_figure()
    values = slope * torch.arange(size)
    axes.plot(values)
    claim = Claim("The line rises", f"slope {slope}", values[-1] > values[0])
    return Result(figure, {"values": values, "missing": math.nan}, [claim])


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "experiments.toy", types.SimpleNamespace(line=line))
    monkeypatch.chdir(tmp_path)
    Path("toy.yaml").write_text(TOY)
    return Path("toy.yaml")


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_every_figure_config_fits_its_function(path):
    full, quick = (load(path, quick=quick) for quick in (False, True))
    assert full.title
    assert full.settings.keys() <= quick.settings.keys()


def test_a_run_writes_picture_and_data_and_prints_the_claims(config, capsys):
    assert main([str(config), "--quick", "--set", "slope=-3", "--out", "out"]) == 0
    record = json.loads(Path("out/toy-quick.json").read_text())
    assert record["data"] == {"values": [0, -3], "missing": None}
    assert record["claims"][0]["holds"] is False
    assert Path("out/toy-quick.png").read_bytes().startswith(b"\x89PNG")
    assert "DIFFERS The line rises" in capsys.readouterr().out


def test_earlier_output_stops_everything_before_the_first_run(config, capsys):
    Path("other.yaml").write_text(TOY)
    Path("toy.json").write_text("precious")
    assert main(["other.yaml", str(config), "--out", "."]) == 1
    assert "already holds earlier output" in capsys.readouterr().err
    assert Path("toy.json").read_text() == "precious"
    assert not Path("other.png").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected the keys"),
        ("title: [", "not valid YAML"),
        (TOY.replace("slope", "slop"), "it takes size, slope"),
        (TOY.replace("{size: 2}", "2"), "must map settings to values"),
        (TOY.replace("experiments.toy.line", "math.sqrt"), "a module of experiments"),
        (TOY.replace("toy.line", "absent.line"), "No module named"),
        (TOY.replace("toy.line", "toy.curve"), "must name a function"),
    ],
)
def test_a_bad_config_gets_a_message(config, capsys, text, message):
    config.write_text(text)
    assert main([str(config)]) == 1
    assert message in capsys.readouterr().err


def test_an_override_reaches_into_a_group_of_settings(config):
    config.write_text(TOY.replace("slope: 2", "slope: {a: 1, b: 2}"))
    assert load(config, quick=False, overrides={"slope.b": 3}).settings["slope"] == {"a": 1, "b": 3}
    with pytest.raises(ValueError, match="no group of settings called size"):
        load(config, quick=False, overrides={"size.b": 3})


def test_mean_and_error():
    assert mean_and_error([1, 2, 6]) == pytest.approx((3, math.sqrt(7 / 3)))
    assert math.isnan(mean_and_error([1])[1])
