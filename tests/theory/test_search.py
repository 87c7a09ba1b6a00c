import math

import pytest
import torch
from scipy import stats

import torch_hebb as th


def test_the_a_priori_trials_of_figure_2():
    _, targets = th.functional.random_pairs(1000, 20, 10, active_inputs=3, active_outputs=3)
    assert round(th.theory.a_priori_trials(targets, activity=0.3)) == 449_728
    assert th.theory.a_priori_trials(2 * targets - 1, activity=None) == pytest.approx(120_000)
    assert th.theory.a_priori_trials(targets, activity=0) == math.inf


@pytest.mark.parametrize(("neurons", "activity"), [(10, 0.3), (20_000, 0.05), (3, 0), (3, 1)])
def test_q_is_the_binomial_distribution(neurons, activity):
    expected = torch.from_numpy(stats.binom.pmf(range(neurons + 1), neurons, activity))
    torch.testing.assert_close(th.theory.activity_distribution(neurons, activity), expected)
