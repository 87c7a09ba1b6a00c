import pytest

from experiments.kosko.energy import energy
from experiments.kosko.exact import exact
from experiments.kosko.recovery import river, simulated
from experiments.kosko.spurious import spurious
from experiments.kosko.submartingale import submartingale
from torch_hebb.data import autoregression, write_table


@pytest.mark.parametrize(
    ("experiment", "settings"),
    [
        (spurious, {"runs": 20, "steps": 40, "dt": 0.1, "rate": 0.005}),
        (energy, {"nodes": 3, "steps": 20, "dt": 0.05, "rate": 0.003}),
        (exact, {"duration": 2, "time_steps": [0.1, 0.025]}),
        (simulated, {"sizes": [5], "persistences": [0.5], "runs": 1, "steps": 300}),
    ],
)
def test_the_claims_hold_on_a_small_scale(experiment, settings):
    assert all(claim.holds for claim in experiment(**settings, seed=0).claims)


def test_an_edge_is_as_often_expected_to_fall_as_to_rise():
    result = submartingale(runs=100, steps=20, dt=0.1, volatility=0.1, levels=[0], seed=0)
    assert result.data["0"]["share_falling"] == pytest.approx(0.5, abs=0.15)


def test_the_river_is_scored_from_upstream_to_downstream(tmp_path):
    series, graph = autoregression(4, 500, density=0.25)
    names = list("abcd")
    write_table(tmp_path / "discharge.csv", series.tolist(), names)
    links = [(names[cause], names[effect]) for effect, cause in graph.nonzero()]
    write_table(tmp_path / "edges.csv", links, ["upstream", "downstream"])
    assert river(str(tmp_path), seed=0).data["auroc"]["default"] == 1
