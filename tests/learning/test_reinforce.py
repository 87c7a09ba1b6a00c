import copy
import math

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.data import load_digits


def weights(model):
    return [weight.clone() for weight in model.parameters()]


def moved(model, before):
    return [not torch.equal(*pair) for pair in zip(weights(model), before, strict=True)]


@pytest.fixture
def model():
    return nn.Sequential(th.DilutedLinear(6, 20), nn.Sequential(th.DilutedLinear(20, 3)))


@pytest.mark.parametrize(
    ("reward", "update"), [(True, "hebbian_update"), (0, "anti_hebbian_update")]
)
def test_the_ends_of_the_reward_are_the_two_hooks(model, reward, update):
    twin, x = copy.deepcopy(model), torch.rand(4, 6)
    model(x), twin(x)
    th.reinforce(model, reward)
    for layer in (twin[0], twin[1][0]):
        getattr(layer, update)()
    assert not any(moved(model, weights(twin)))


@pytest.mark.parametrize("shape", [(2,), (2, 1), (2, 3), (6,), (2, 3, 1)])
def test_a_reward_for_each_sequence_or_each_step(model, shape):
    twin, x = copy.deepcopy(model), torch.rand(2, 3, 6)
    model(x), twin(x.flatten(0, 1))
    reward = torch.tensor([1, 0]).repeat_interleave(math.prod(shape) // 2)
    th.reinforce(model, reward.view(shape).numpy())
    th.reinforce(twin, [1, 1, 1, 0, 0, 0])
    assert not any(moved(model, weights(twin)))


@pytest.mark.parametrize(
    ("reward", "message"),
    [
        (-1, r"\[0, 1\].*got -1"),
        (math.nan, "got nan"),
        ([0, 1, 2, 1], "got 2"),
        ([1, 0], r"shape \(4,\), got shape \(2,\)"),
        ([1], r"got shape \(1,\)"),
        (torch.ones(4, 3), r"got shape \(4, 3\)"),
        ("good", "must be a number"),
        (None, "must be a number"),
    ],
)
def test_a_bad_reward_changes_nothing(model, reward, message):
    before = weights(model)
    model(torch.rand(4, 6))
    with pytest.raises((ValueError, TypeError), match=message):
        th.reinforce(model, reward)
    assert not any(moved(model, before))


def test_if_one_layer_refuses_none_changes(model):
    model[1][0].hebbian = th.rules.EnergySaving(rate=1e20)
    before = weights(model)
    model(torch.rand(4, 6))
    with pytest.raises(th.DivergenceError):
        th.reinforce(model, 1)
    assert not any(moved(model, before))


def test_a_layer_in_eval_mode_is_a_frozen_stage(model):
    before = weights(model)
    model[0].eval()
    model(torch.rand(4, 6))
    th.reinforce(model, 0)
    assert moved(model, before) == [False, True]


def test_a_branch_that_was_not_taken_gets_no_credit():
    branches = nn.ModuleList([th.DilutedLinear(4, 2), th.DilutedLinear(4, 2)])
    for taken, expected in [(0, [True, False]), (1, [False, True])]:
        before = weights(branches)
        branches[taken](torch.ones(4))
        th.reinforce(branches, 0)
        assert moved(branches, before) == expected


def test_nothing_to_reinforce_is_an_error(model):
    with pytest.raises(RuntimeError, match="no activity"):
        th.reinforce(model, 1)
    with pytest.raises(RuntimeError, match="eval"):
        th.reinforce(model.eval(), 1)
    with pytest.raises(ValueError, match="has a rule"):
        th.reinforce(th.DilutedLinear(2, 2, hebbian=None, anti_hebbian=None), 1)
    with pytest.raises(ValueError, match="no torch_hebb layer"):
        th.reinforce(nn.Linear(2, 2), 1)


def test_a_network_with_only_default_arguments_learns_associations():
    model = nn.Sequential(th.DilutedLinear(20, 200, dilution=0.5), th.DilutedLinear(200, 4))
    cues, wanted = torch.rand(4, 20) < 0.3, torch.eye(4)
    for _ in range(300):
        th.reinforce(model, (model(cues) == wanted).all(1))
    assert torch.equal(model(cues), wanted)


def test_the_default_rates_serve_batches_from_1_to_64():
    digits = load_digits()
    expand = th.DilutedLinear(64, 2000, dilution=0.8, activation=th.KWinners(100)).eval()
    codes, labels = expand(digits["train"][0]), digits["train"][1]
    accuracies = []
    for size in (1, 8, 64):
        readout = th.DilutedLinear(2000, 10, activation=th.KWinners(1), active_inputs=100, seed=0)
        for rows in torch.cat([torch.randperm(len(codes)) for _ in range(5)]).split(size):
            th.reinforce(readout, readout(codes[rows]).argmax(1) == labels[rows])
        guesses = readout(expand(digits["test"][0])).argmax(1)
        accuracies.append(float((guesses == digits["test"][1]).float().mean()))
    assert min(accuracies) > 0.94
    assert max(accuracies) - min(accuracies) <= 0.02
