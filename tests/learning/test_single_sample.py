"""The compiled path for one sample, against the plain path."""

import copy

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.learning import single_sample
from torch_hebb.plasticity.signals import Signal, check_reward
from torch_hebb.plasticity.update import apply_updates

SUPPORTED = [
    {},
    {"dilution": 0.5, "threshold": 0.1, "reduction": "mean", "dtype": torch.float64},
    {"plastic": torch.arange(35).view(5, 7) % 3 > 0, "activation": th.Sign()},
    {"activation": th.KWinners(2), "hebbian": th.rules.EnergySaving(0.7, margin=2)},
    {"activation": nn.Sigmoid(), "anti_hebbian": th.rules.AntiHebbian(0.2, activity=0.3)},
    {"hebbian": None},
    {"anti_hebbian": None},
]


def takes(layer):
    layer(torch.rand(7))
    return single_sample.try_learning([layer], Signal(0.5), 1.0)


@pytest.mark.parametrize("options", SUPPORTED)
def test_it_takes_the_steps_of_the_plain_path(options):
    fast = th.DilutedLinear(7, 5, **options)
    assert takes(copy.deepcopy(fast))
    fast.weight[~fast.mask] = 3.0
    plain = copy.deepcopy(fast)
    for reward in [*torch.rand(20).round(), 0.3]:
        x = torch.randn(1, 7)
        fast(x), plain(x)
        th.reinforce(fast, reward, scale=0.7)
        apply_updates([plain.update_for(Signal(check_reward(reward)), 0.7)])
        exact = {"rtol": 0, "atol": 0} if reward in (0, 1) else {}
        torch.testing.assert_close(fast.weight, plain.weight, **exact)


def test_it_takes_a_signed_signal_to_the_last_bit():
    fast = th.DilutedLinear(7, 37)
    assert takes(fast)
    fast(torch.randn(7))
    plain = copy.deepcopy(fast)
    th.modulate(fast, -2.5)
    apply_updates([plain.update_for(Signal(-2.5, signed=True), 1)])
    assert torch.equal(fast.weight, plain.weight)


@pytest.mark.parametrize(
    "edit",
    [
        lambda layer: layer.threshold.add_(0.3),
        lambda layer: layer.active_inputs.mul_(2),
        lambda layer: layer.plastic[0].fill_(False),
        lambda layer: layer.mask[0].fill_(False),
        lambda layer: setattr(layer, "hebbian", th.rules.EnergySaving(0.9, margin=3)),
        lambda layer: setattr(layer, "activation", th.KWinners(1)),
        lambda layer: layer.double(),
    ],
)
def test_it_follows_a_layer_that_is_edited(edit):
    fast = th.DilutedLinear(7, 5)
    assert takes(fast)
    edit(fast)
    fast(torch.rand(7))
    plain = copy.deepcopy(fast)
    assert single_sample.try_learning([fast], Signal(0.5), 1.0)
    apply_updates([plain.update_for(Signal(0.5), 1)])
    torch.testing.assert_close(fast.weight, plain.weight)


@pytest.mark.parametrize(
    "options",
    [
        {"noise": 0.1},
        {"bounds": (-1, 1)},
        {"cost": torch.ones(5, 7)},
        {"sparse": True},
        {"hebbian": th.rules.Oja()},
        {"dtype": torch.bfloat16},
    ],
)
def test_it_leaves_other_options_to_the_plain_path(options):
    assert not takes(th.DilutedLinear(7, 5, **options))


def test_divergence_in_one_layer_is_named_and_changes_none():
    wild = th.rules.AntiHebbian(rate=1e30)
    model = nn.Sequential(
        th.DilutedLinear(7, 9, activation=th.Sign()), th.DilutedLinear(9, 3, anti_hebbian=wild)
    )
    before = copy.deepcopy(model.state_dict())
    model(torch.ones(7))
    with pytest.raises(th.DivergenceError, match="AntiHebbian"):
        th.reinforce(model, 0)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
