import numpy as np
import pytest

from experiments.causal import families
from experiments.causal.__main__ import false_links, recovery
from experiments.causal.recovery import read_river, score
from torch_hebb.data import autoregression, write_table


def test_the_river_is_scored_from_upstream_to_downstream(tmp_path):
    series, graph = autoregression(4, 500, density=0.25)
    names = list("abcd")
    write_table(tmp_path / "discharge.csv", series.tolist(), names)
    links = [(names[cause], names[effect]) for effect, cause in graph.nonzero()]
    write_table(tmp_path / "edges.csv", links, ["upstream", "downstream"])
    scores = score(read_river(str(tmp_path)))
    assert scores["default"] == scores["least squares"] == 1


@pytest.mark.parametrize("family", families.TUNING + families.HELD_OUT)
def test_each_family_shows_its_graph(family, capsys):
    recovery({"name": [family(np.random.default_rng(0))]})
    default = capsys.readouterr().out.splitlines()[1].split(" | ")[1]
    assert float(default) > 0.55


def test_false_links_are_counted_for_each_kind(monkeypatch, capsys):
    def linked(rng):
        return [autoregression(3, 300, density=0.5).series.numpy()]

    monkeypatch.setattr("experiments.causal.nulls.KINDS", [linked])
    false_links(runs=1, seed=0)
    assert capsys.readouterr().out.splitlines()[1] == "| linked | 100.0% | 100.0% |"
