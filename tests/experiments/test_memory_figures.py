"""The memory papers' figures, far below their sizes, where their claims must hold already."""

import pytest

from experiments.changing import rates, streams
from experiments.derivation import many_patterns, one_pattern
from experiments.stariolo import capacity


@pytest.mark.parametrize(
    "figure",
    [
        lambda: one_pattern.performance(200, 0.2, [0, 0.5], patterns=2, seed=0),
        lambda: one_pattern.energy(200, 0.2, [0, 0.5], patterns=2, seed=0),
        lambda: many_patterns.stabilities(128, 16, 0.2, 0.6, cycles=[1, 20], sets=1, seed=0),
        lambda: streams.stabilities(128, 16, 0.2, 0.2, 0.01, steps=[32, 320], sets=1, seed=0),
        lambda: streams.fluctuations(64, 4, 0.2, 0.2, [0.001], shown=100, averaged=500, seed=0),
        lambda: rates.one_step(512, 0.2, 0.2, earlier=5, rates=[5], trials=2, seed=0),
        lambda: rates.retrieval(256, 4, 0.2, 0.2, 0.02, 100, rates=[6, 1], networks=1, seed=0),
        lambda: capacity.predicted([1, 0.2], points=100, seed=0),
        lambda: capacity.simulated(200, 0.2, [100], [-0.9], [], realisations=2, seed=0),
    ],
)
def test_the_first_claim_holds(figure):
    claim = figure().claims[0]
    assert claim.holds, claim
