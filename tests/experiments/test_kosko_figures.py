import pytest

from experiments.kosko.energy import energy
from experiments.kosko.exact import exact
from experiments.kosko.spurious import spurious
from experiments.kosko.submartingale import submartingale


@pytest.mark.parametrize(
    ("experiment", "settings"),
    [
        (spurious, {"runs": 20, "steps": 40, "dt": 0.1, "rate": 0.005}),
        (energy, {"nodes": 3, "steps": 20, "dt": 0.05, "rate": 0.003}),
        (exact, {"duration": 2, "time_steps": [0.1, 0.025]}),
    ],
)
def test_the_claims_hold_on_a_small_scale(experiment, settings):
    assert all(claim.holds for claim in experiment(**settings, seed=0).claims)


def test_an_edge_is_as_often_expected_to_fall_as_to_rise():
    result = submartingale(runs=100, steps=20, dt=0.1, volatility=0.1, levels=[0], seed=0)
    assert result.data["0"]["share_falling"] == pytest.approx(0.5, abs=0.15)
