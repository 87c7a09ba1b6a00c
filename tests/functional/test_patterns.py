import pytest
import torch

import torch_hebb as th
from torch_hebb.functional import flip_bits, noisy_clusters, overlap, random_patterns


@pytest.mark.parametrize("coding", th.Coding)
def test_activity_and_flips_have_their_rates(coding):
    patterns = random_patterns(200, 100, activity=0.2, coding=coding)
    assert patterns.unique().tolist() == [coding.value, 1]
    assert (patterns > 0).float().mean() == pytest.approx(0.2, abs=0.01)
    assert overlap(flip_bits(patterns, 0.1), patterns).mean() == pytest.approx(0.8, abs=0.02)
    assert ((flip_bits(patterns, 0.1, exact=True) != patterns).sum(1) == 10).all()


def test_clusters_lie_around_their_prototypes():
    prototypes = random_patterns(4, 200)
    copies, clusters = noisy_clusters(prototypes, 100, 0.05)
    assert clusters.unique().tolist() == [0, 1, 2, 3]
    assert torch.equal(overlap(copies.unsqueeze(1), prototypes).argmax(1), clusters)
    assert overlap(copies, prototypes[clusters]).mean() == pytest.approx(0.9, abs=0.01)


def test_analog_states_count_by_size_when_the_coding_is_given():
    states, pattern = torch.tensor([0.75, 0.25]), torch.tensor([1, 0])
    assert overlap(states, pattern, coding=th.Coding.BINARY) == 0.5
    assert overlap(2 * states - 1, 2 * pattern - 1, coding=th.Coding.BIPOLAR) == 0.5
