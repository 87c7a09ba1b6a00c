"""Each figure's code, at a size that only shows that it runs and measures the right thing."""

from pathlib import Path

import pytest

from experiments._runner import load
from experiments.bedaux.measure import performance

FIGURES = Path(__file__).parents[2] / "configs" / "figures"
SMALL = {"network.sizes": [10, 200, 10], "network.warm_up": 200, "runs": 2}
SETTINGS = {
    "2": SMALL | {"pairs": 10},
    "3": SMALL | {"pairs": 10, "steps": 500, "wide_hidden": 400, "dilutions": [0, 0.5]},
    "4": SMALL | {"pairs": [1, 2], "compared_at": 2, "cap": 3},
    "5": SMALL | {"pairs": 2, "cap": 3},
    "6": SMALL | {"pairs": 2, "cap": 3},
    "7": SMALL | {"cap": 3},
    "outlook": {"wide.max_steps": 50, "late.max_steps": 3, "runs": 2, "ratios": [1], "delays": [1]},
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_figure_has_error_bars_or_bounds_and_measured_claims(name):
    experiment = load(FIGURES / f"bedaux-{name}.yaml", quick=True, overrides=SETTINGS[name])
    result = experiment.function(**experiment.settings)
    assert all(axes.lines for axes in result.figure.axes)
    assert all(claim.holds is not None and "nan" not in claim.measured for claim in result.claims)


def test_a_point_with_unfinished_runs_has_only_a_bound():
    network = {"sizes": [10, 200, 10], "active_inputs": 2, "activity": [0.05, 0.2]}
    task = {"network": network, "pairs": 2, "active_outputs": 2, "runs": 10, "seed": 0}
    whole, cut = performance(cap=1000, **task), performance(cap=1, **task)
    assert (whole.finished, cut.value) == (10, None)
    assert cut.at_most > whole.value > whole.error > 0
