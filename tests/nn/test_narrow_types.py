"""Half precision loses nothing in silence, and no plain path needs float64 on the device."""

import pytest
import torch

import torch_hebb as th


@pytest.mark.parametrize("converted", [False, True])
def test_a_large_count_does_not_overflow_in_float16(converted):
    layer = th.DilutedLinear(200_000, 1, dtype=None if converted else torch.float16).half()
    assert layer.active_inputs.tolist() == [100_000]
    layer.load_state_dict(layer.state_dict())
    assert layer.active_inputs.tolist() == [100_000]


def test_a_change_that_bfloat16_weights_swallow_is_reported():
    layer = th.DilutedLinear(8, 4, dtype=torch.bfloat16)
    layer(torch.rand(2, 8))
    th.reinforce(layer, 0)
    with pytest.warns(RuntimeWarning, match="bfloat16"):
        th.reinforce(layer, 0, scale=1e-4)


def test_the_baseline_keeps_its_precision_and_stays_off_the_device():
    baseline = th.RewardBaseline(rate=1e-4).to("meta", torch.float16)
    for reward in (0.5, 1.0):
        baseline.compare(reward)
    assert float(baseline.mean) == pytest.approx(0.50005, abs=1e-12)
