"""The compiled trial-and-error loop against the plain path."""

import copy
import subprocess
import sys
from dataclasses import dataclass

import pytest
import torch
from scipy import stats
from torch import nn

import torch_hebb as th
from torch_hebb.trials import packing

DOUBLE = {"dtype": torch.float64}
NETWORKS = {
    "thresholds": ([9, 70, 5], {"activity": [0.1, 0.4]}),
    "one layer": ([9, 5], {"winners": 2, "dilution": 0.25}),
    "deep and diluted": (
        [9, 130, 33, 5],
        {"activity": [0.2, 0.3, 0.4], "dilution": [0.3, 0.5, 0.2], "threshold": [1, -0.5, 0.2]},
    ),
    "extremal": ([9, 70, 5], {"winners": [6, 2]}),
    "Chialvo and Bak": ([9, 70, 5], {"winners": [1, 2], "activity": 0, "reward_rate": 0}),
    "rectified": ([9, 70, 5], {"activity": [0.13, 0.37], "rectify": True, "margin": 0.05}),
}


def layered(sizes, **options):
    quiet = {"reward_rate": 0.2, "punishment_rate": 0.1, "noise": 0, "warm_up": 20}
    return th.LayeredNetwork(sizes, active_inputs=3, seed=1, **DOUBLE, **quiet | options)


def pairs(count=3, outputs=5):
    return th.functional.random_pairs(count, 9, outputs, active_inputs=3, active_outputs=2)


def assert_same_trajectory(network, data, steps=150, **options):
    fast, plain = (th.TrialAndError(copy.deepcopy(network), *data, **options) for _ in range(2))
    assert fast.compiled
    ours = fast.advance(steps)
    with th.use_compiled(False):
        assert not plain.compiled
        theirs = plain.advance(steps)
    assert (fast.outcome, fast.found) == (plain.outcome, plain.found)
    torch.testing.assert_close(ours.activity, theirs.activity, rtol=0, atol=0)
    torch.testing.assert_close(ours.rewards, theirs.rewards, rtol=0, atol=0)
    for a, b in zip(fast.network.parameters(), plain.network.parameters(), strict=True):
        torch.testing.assert_close(a, b, rtol=0, atol=1e-12)
    return fast


@pytest.mark.parametrize("name", NETWORKS)
def test_without_noise_both_paths_take_the_same_steps(name):
    sizes, options = NETWORKS[name]
    assert assert_same_trajectory(layered(sizes, **options), pairs()).found


@pytest.mark.parametrize("baseline", [None, 0.3])
def test_so_they_do_with_graded_reward(baseline):
    network = layered([9, 70, 20], activity=0.1, reward_rate=0.03)
    assert_same_trajectory(network, pairs(outputs=20), graded=True, baseline_rate=baseline)


def test_so_they_do_on_layers_built_by_hand_and_cut_into_short_calls(monkeypatch):
    monkeypatch.setattr("torch_hebb.trials.protocol.COMPILED_STEPS", 7)
    first = th.DilutedLinear(
        9,
        40,
        dilution=0.2,
        plastic=torch.rand(40, 9) < 0.7,
        threshold=torch.randn(40) / 4,
        active_inputs=1 + torch.rand(40),
        **DOUBLE,
    )
    fixed = th.DilutedLinear(40, 30, hebbian=None, anti_hebbian=None, **DOUBLE)
    last = th.DilutedLinear(30, 5, activation=th.KWinners(2), **DOUBLE)
    assert assert_same_trajectory(nn.Sequential(first, fixed, last), pairs()).found >= 2


def test_both_paths_make_the_same_fresh_network():
    fast = layered([9, 70, 5], activity=0.2, threshold=1, dilution=0.2)
    with th.use_compiled(False):
        plain = layered([9, 70, 5], activity=0.2, threshold=1, dilution=0.2)
    for a, b in zip(fast.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(a, b, rtol=0, atol=1e-12)


@pytest.mark.parametrize("level", [-1.5, 0.0, 2.0])
def test_exactly_k_neurons_win_a_tie(level):
    layer = th.DilutedLinear(1, 37, activation=th.KWinners(20), **DOUBLE)
    layer.weight.fill_(level)[-3:] += 1
    target = (torch.arange(37) < 17) | (torch.arange(37) >= 34)
    assert th.TrialAndError(layer, torch.ones(1, 1), target[None]).advance(1).rewards == 1


@pytest.mark.parametrize("first", [True, False], ids=["summed by neuron", "drawn by synapse"])
def test_noise_is_independent_for_each_synapse_and_step(first):
    # The neurons stay silent, so 25 steps add 25 × (1 + δ N(0, 1)) to each active synapse.
    rule = th.rules.AntiHebbian(rate=1, activity=1)
    layer = th.DilutedLinear(
        5, 4001, dilution=0.1, threshold=1e4, anti_hebbian=rule, active_inputs=1, noise=0.4
    )
    relay = th.DilutedLinear(5, 5, hebbian=None, anti_hebbian=None)
    relay.weight.copy_(torch.eye(5))
    layer.weight.zero_()
    active = torch.tensor([True, True, False, True, True])
    network = layer if first else nn.Sequential(relay, layer)
    run = th.TrialAndError(network, active[None], layer.mask[None, :, 0])
    assert run.compiled
    run.advance(25)
    assert not layer.weight[~(layer.mask & active)].any()
    scores = (layer.weight - 25) / (0.4 * 25**0.5)
    assert stats.kstest(scores[layer.mask & active], "norm").pvalue > 0.001
    whole = scores[layer.mask.all(1)][:, active]
    torch.testing.assert_close(whole.T.cov(), torch.eye(4), rtol=0, atol=0.08)


def test_with_noise_both_paths_give_the_same_statistics():
    # Under lasting punishment, the hidden neurons are 3,000 independent samples of one process.
    network = layered([9, 3000, 30], activity=[0.2, 0.5], noise=0.5, warm_up=0)
    inputs, target = pairs(1)[0], torch.arange(30)[None] % 2
    samples = []
    for compiled in (True, False):
        hidden = (twin := copy.deepcopy(network)).hidden
        with th.use_compiled(compiled):
            th.TrialAndError(twin, inputs, target).advance(30)
        weights = hidden.weight[:, inputs[0] == 1]
        samples.append([weights[:, 0], weights.sum(1), weights.std(1)])
    for ours, theirs in zip(*samples, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 0.001


def test_divergence_is_refused_and_leaves_the_weights():
    network = layered([9, 70, 5], activity=[0.1, 0.4], reward_rate=50)
    before = copy.deepcopy(network)
    with pytest.raises(th.DivergenceError, match="rate=50 is too high"):
        th.TrialAndError(network, *pairs(), graded=True).run()
    assert all(map(torch.equal, network.parameters(), before.parameters()))


def test_ctrl_c_in_the_kernel_leaves_a_run_that_goes_on(monkeypatch):
    run = th.TrialAndError(layered([9, 70, 5], activity=[0.1, 0.4], noise=0.1), *pairs())
    before, run_protocol = copy.deepcopy(run.network), packing.run_protocol

    def interrupted(*arguments):
        run_protocol(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(packing, "run_protocol", interrupted)
        with pytest.raises(KeyboardInterrupt):
            run.run()
    assert run.steps == 0
    assert all(map(torch.equal, run.network.parameters(), before.parameters()))
    assert run.run().finished


@dataclass(frozen=True)
class Gentle(th.rules.AntiHebbian):
    pass


class Lenient(th.TrialAndError):
    def reward(self, output, target):
        return max(super().reward(output, target), 0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"anti_hebbian": Gentle()},
        {"hebbian": th.rules.NonLocalEnergySaving()},
        {"bounds": (-9, 9)},
        {"cost": torch.full((5, 9), 2.0)},
        {"sparse": True},
        {"activation": th.KWinners(2, above=-99)},
        {"hook": True},
        {"scale": 0.5},
        {"protocol": Lenient},
    ],
    ids=lambda options: next(iter(options)),
)
def test_what_the_kernel_does_not_know_takes_the_plain_path(options):
    options, (inputs, targets) = {"activation": th.KWinners(2), **options}, pairs(1)
    hook, scale = options.pop("hook", False), options.pop("scale", 1)
    protocol = options.pop("protocol", th.TrialAndError)
    layer = th.DilutedLinear(9, 5, **options)
    if hook:
        layer.register_forward_hook(lambda *_: None)
    run = protocol(layer, scale * inputs, targets, max_steps=500)
    assert not run.compiled
    assert run.run().finished


def test_another_process_finds_the_kernel_in_the_cache():
    layered([9, 5], activity=0.4)
    script = (
        "import torch, torch_hebb as th\n"
        "from torch_hebb.trials.kernels.protocol import run_protocol\n"
        "th.LayeredNetwork([9, 5], active_inputs=3, activity=0.4, dtype=torch.float64)\n"
        "print(len(run_protocol.stats.cache_hits), len(run_protocol.stats.cache_misses))"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == ["1", "0"], result.stderr
