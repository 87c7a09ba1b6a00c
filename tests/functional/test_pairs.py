import pytest
import torch

import torch_hebb as th


def test_inputs_are_distinct_up_to_the_last_possible_one():
    inputs, targets = th.functional.random_pairs(15, 6, 7, active_inputs=2, active_outputs=3)
    assert len(inputs.unique(dim=0)) == 15
    assert (inputs.sum(1).tolist(), targets.sum(1).tolist()) == ([2] * 15, [3] * 15)
    with pytest.raises(ValueError, match="only 15 distinct inputs"):
        th.functional.random_pairs(16, 6, 7, active_inputs=2, active_outputs=3)


@pytest.mark.parametrize("reward", [0, 1])
def test_reward_raises_the_two_time_stability_and_punishment_lowers_it(reward):
    rule = th.rules.EnergySaving(rate=0.1, margin=9)
    layer, x = th.DilutedLinear(8, 20, threshold=0.3, hebbian=rule), torch.ones(8)
    state = layer(x)
    before = th.functional.two_time_stability(state, layer.weight @ x, layer.threshold)
    th.reinforce(layer, reward)
    after = th.functional.two_time_stability(state, layer.weight @ x, layer.threshold)
    assert (before > 0).all()
    assert ((after > before) == bool(reward)).all()
    assert torch.equal(after > 0, layer(x) == state)
