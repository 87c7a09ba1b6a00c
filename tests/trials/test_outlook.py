"""Graded reward, the baseline and eligibility traces."""

import copy

import pytest
import torch
from torch import nn

import torch_hebb as th


def test_the_baseline_by_hand_and_through_its_state_dict():
    baseline = th.RewardBaseline(rate=0.25)
    assert baseline.compare(0.2) == 0
    assert baseline.compare([0.1, 0.6, 1.0, 0.7]).tolist() == pytest.approx([0, 0.5, 1, 0.625])
    restored = th.RewardBaseline(rate=0.25).eval()
    restored.load_state_dict(baseline.state_dict())
    assert [restored.compare(0.65), restored.compare(0.65)] == pytest.approx([0.5, 0.5])  # b = 0.3


def test_a_lasting_full_reward_stays_one():
    baseline = th.RewardBaseline(rate=1)
    assert [baseline.compare(reward) for reward in (True, 1, 0.9)] == [1, 1, 0]


def test_the_baseline_sees_through_a_teacher_who_praises_everything():
    def accuracy(relative):
        layer = th.DilutedLinear(8, 8, activation=th.KWinners(1), seed=0)
        for _ in range(60):
            right = layer(torch.eye(8)).argmax(1) == torch.arange(8)
            th.reinforce(layer, relative(0.8 + 0.2 * right.double()))
        return right.double().mean()

    assert accuracy(lambda reward: reward) < 0.5
    assert accuracy(th.RewardBaseline().compare) == 1


def test_traces_by_hand():
    layer = th.DilutedLinear(
        3,
        2,
        hebbian=th.rules.EnergySaving(rate=1),
        anti_hebbian=th.rules.AntiHebbian(rate=1, activity=0.25),
        active_inputs=1,
    )
    layer.weight.zero_()
    traces = th.EligibilityTraces(layer, decay=0.5)
    for pre, post in ([1, 0, 0], [1, 0]), ([0, 1, 0], [0, 0]):
        layer.impose(torch.tensor(pre), torch.tensor(post))
        traces.record()
    assert not layer.weight.any()
    traces.reinforce(0.75)
    hebbian = torch.tensor([[0.5, -1, 0], [-0.5, -1, 0]])
    anti_hebbian = torch.tensor([[-0.375, 0.25, 0], [0.125, 0.25, 0]])
    torch.testing.assert_close(layer.weight.data, 0.75 * hebbian + 0.25 * anti_hebbian)


def mixed_network():
    return nn.Sequential(
        th.DilutedConv2d(1, 2, 2, noise=0.1),
        nn.Flatten(),
        th.DilutedLinear(8, 6, dilution=0.3, sparse=True),
        th.DilutedLinear(6, 3, dilution=0.3, bounds=(-0.5, 0.5)),
    )


def test_traces_that_do_not_last_are_plain_reinforcement():
    traced = mixed_network()
    plain, traces = copy.deepcopy(traced), th.EligibilityTraces(traced, decay=0)
    for reward, images in zip((0.3, 1, 0), torch.rand(3, 2, 1, 3, 3), strict=True):
        traced(images), plain(images)
        traces.record()
        traces.reinforce(reward)
        th.reinforce(plain, reward)
    torch.testing.assert_close(traced.state_dict(), plain.state_dict())


def test_a_state_dict_restores_the_traces():
    network = mixed_network()
    twin, traces = copy.deepcopy(network), th.EligibilityTraces(network)
    network(torch.rand(2, 1, 3, 3))
    traces.record()
    restored = th.EligibilityTraces(twin)
    restored.load_state_dict(traces.state_dict())
    before = twin[0].weight.clone()
    traces.reinforce(1), restored.reinforce(1)
    torch.testing.assert_close(twin.state_dict(), network.state_dict(), rtol=0, atol=0)
    assert not torch.equal(twin[0].weight, before)


def test_traces_refuse_what_they_cannot_do():
    traces = th.EligibilityTraces(layer := th.DilutedLinear(2, 2))
    with pytest.raises(RuntimeError, match="run a forward pass"):
        traces.record()
    with pytest.raises(ValueError, match="one reward for all"):
        traces.reinforce([0, 1])
    layer.eval()
    with pytest.raises(RuntimeError, match="eval"):
        traces.reinforce(1)


def finishes(seed, sizes, active, network, **options):
    net = th.LayeredNetwork(sizes, active_inputs=2, winners=[10, active], seed=seed, **network)
    generator = torch.Generator().manual_seed(seed)
    pairs = th.functional.random_pairs(
        2, sizes[0], sizes[-1], active_inputs=2, active_outputs=active, generator=generator
    )
    return th.TrialAndError(net, *pairs, **options).run().finished


def test_graded_reward_finds_targets_that_guessing_does_not():
    def count(**options):
        rates = {"reward_rate": 0.5, "punishment_rate": 0.05, "noise": 1}
        return sum(
            finishes(n, [20, 200, 24], 5, rates, max_steps=6000, **options) for n in range(5)
        )

    assert count() == 0
    assert count(graded=True, baseline_rate=1) >= 4


def test_traces_carry_a_reward_past_a_distractor():
    rates = {"reward_rate": 0.2, "punishment_rate": 0.1}
    assert not finishes(0, [60, 100, 6], 2, rates, delay=1, max_steps=150)
    assert finishes(0, [60, 100, 6], 2, rates, delay=1, max_steps=150, trace_decay=0.8)
