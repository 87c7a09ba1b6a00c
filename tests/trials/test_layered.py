import pytest
import torch

import torch_hebb as th


def network(**options):
    settings = {"sizes": [20, 1000, 200], "active_inputs": 4, "activity": [0.05, 0.3], "seed": 0}
    return th.LayeredNetwork(**settings | options)


def test_rates_and_first_weights_follow_eqs_38_to_49():
    net = network(dilution=[0.25, 0.9], threshold=[1, 2], punishment_rate=0.3, warm_up=0)
    for layer, inputs, threshold in zip(net, (4 * 0.75, 0.05 * 1000 * 0.1), (1, 2), strict=True):
        assert layer.active_inputs.tolist() == pytest.approx([inputs] * layer.out_features)
        assert layer.weight[layer.mask].mean() == pytest.approx(threshold / inputs, rel=0.01)
        assert layer.weight[layer.mask].std() == pytest.approx(0.3 / inputs / 2, rel=0.03)
        assert not layer.weight[~layer.mask].any()


def test_the_warm_up_brings_each_layer_to_its_activity():
    inputs = th.functional.random_patterns(200, 20, activity=0.2, exact=True)
    fresh, raw = network(), network(warm_up=0)
    assert raw[:1](inputs).mean() == pytest.approx(0.5, abs=0.02)
    assert fresh[:1](inputs).mean() == pytest.approx(0.05, abs=0.01)
    assert fresh(inputs).mean() == pytest.approx(0.3, abs=0.03)


def test_a_seed_fixes_everything_and_leaves_the_global_generator():
    state = torch.get_rng_state()
    first, again, other = (network(seed=seed, warm_up=10).state_dict() for seed in (0, 0, 1))
    torch.testing.assert_close(first, again, rtol=0, atol=0)
    assert not torch.equal(first["output.weight"], other["output.weight"])
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": [20]}, "at least one more"),
        ({"active_inputs": 21}, "active_inputs must be in"),
        ({"activity": [0.1, 0.2, 0.3]}, "one for each of the 2 layers"),
        ({"activity": None, "winners": [5, None]}, "the output layer needs an activity"),
        ({"winners": [5, 201]}, "k must be at most"),
        ({"dilution": 1}, "dilution"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        network(**options)
