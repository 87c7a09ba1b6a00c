"""Every claim of every figure gets the verdict of the paper pages, at a reduced size."""

from pathlib import Path

import pytest
import torch

from experiments._runner import load
from experiments.bedaux.measure import performance

FIGURES = Path(__file__).parents[2] / "configs" / "figures"
PAPERS = "bedaux", "changing", "derivation", "stariolo"
NAMES = sorted(path.stem for paper in PAPERS for path in FIGURES.glob(f"{paper}-*.yaml"))

# These lie over a config's quick settings.
SMALLER = {
    "bedaux-2": {"network.sizes": [10, 200, 10], "network.warm_up": 200, "pairs": 10},
    "bedaux-3": {"network.sizes": [20, 400, 10], "wide_hidden": 3000, "pairs": 200, "steps": 30000},
    "bedaux-outlook": {"ratios": [0.32], "runs": 8, "delays": [2], "late.max_steps": 300},
    "changing-2": {"neurons": 64, "clusters": 4, "noises": [0.001], "shown": 100, "averaged": 500},
}
# The claims that the measurements contradict at full size too, as the paper pages report.
REFUTED = {
    "bedaux-3": ["The mean activity is still close to α"],
    "changing-4": ["That pattern is in general not a learnt one"],
}


@pytest.mark.parametrize("name", NAMES)
def test_exactly_the_reported_claims_hold(name):
    experiment = load(FIGURES / f"{name}.yaml", quick=True, overrides=SMALLER.get(name))
    torch.manual_seed(0)
    result = experiment.function(**experiment.settings)
    report = "\n".join(map(str, result.claims))
    assert result.claims
    assert [claim.text for claim in result.claims if not claim.holds] == REFUTED.get(name, []), (
        report
    )
    assert all("nan" not in claim.measured for claim in result.claims), report
    assert all(axes.lines for axes in result.figure.axes)


def test_a_point_with_unfinished_runs_has_only_a_bound():
    network = {"sizes": [10, 200, 10], "active_inputs": 2, "activity": [0.05, 0.2]}
    task = {"network": network, "pairs": 2, "active_outputs": 2, "runs": 10, "seed": 0}
    whole, cut = performance(cap=1000, **task), performance(cap=1, **task)
    assert (whole.finished, cut.value) == (10, None)
    assert cut.at_most > whole.value > whole.error > 0
