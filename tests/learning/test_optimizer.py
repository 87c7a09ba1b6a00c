import copy

import pytest
import torch
from torch import nn

import torch_hebb as th


@pytest.mark.parametrize("reduction", ["sum", "mean"])
def test_collected_batches_act_as_one(reduction):
    layer = th.DilutedLinear(6, 4, dilution=0.3, noise=0.1, reduction=reduction).double()
    twin, x, reward = copy.deepcopy(layer), torch.rand(7, 6), torch.rand(7)
    optimizer, before = th.LocalOptimizer(layer, lr=0.5), layer.weight.clone()
    for rows in (slice(0, 2), slice(2, 7)):
        layer(x[rows])
        optimizer.collect(reward[rows])
    assert torch.equal(layer.weight, before)
    optimizer.step()
    twin(x)
    th.reinforce(twin, reward, scale=0.5)
    torch.testing.assert_close(layer.weight, twin.weight)


def test_a_copy_drives_the_copied_layer():
    layer = th.DilutedLinear(6, 4)
    twin, optimizer = copy.deepcopy((layer, th.LocalOptimizer(layer)))
    twin(torch.ones(6))
    assert optimizer.step(lambda: optimizer.collect(0) or "loss") == "loss"
    assert not torch.equal(twin.weight, layer.weight)


def with_a_norm_and_a_batch_waiting():
    layers = th.DilutedLinear(4, 6, activation=nn.ReLU()), nn.LayerNorm(6)
    model = th.Feedback(nn.Sequential(*layers, th.DilutedLinear(6, 2, activation=th.Choice())))
    untouched, optimizer = copy.deepcopy(model), th.LocalOptimizer(model)
    model(torch.randn(5, 4))
    optimizer.collect(1)
    return model, optimizer, untouched


def test_the_state_holds_the_changes_that_wait_for_a_step():
    model, optimizer, twin = with_a_norm_and_a_batch_waiting()
    (other := th.LocalOptimizer(twin)).load_state_dict(optimizer.state_dict())
    optimizer.step()
    other.step()
    assert not torch.equal(twin[1].weight, torch.ones(6))
    torch.testing.assert_close(list(twin.parameters()), list(model.parameters()))
    assert "collected" not in optimizer.state_dict()


def test_waiting_changes_are_refused_by_another_model():
    state = with_a_norm_and_a_batch_waiting()[1].state_dict()
    other = nn.Sequential(th.DilutedLinear(4, 3), th.DilutedLinear(3, 2))
    with pytest.raises(ValueError, match="a layer that this model lacks"):
        th.LocalOptimizer(other).load_state_dict(state)


def test_several_processes_say_that_they_lose_waiting_changes(monkeypatch):
    _, optimizer, twin = with_a_norm_and_a_batch_waiting()
    monkeypatch.setattr("torch_hebb.learning.optimizer.processes", lambda: 2)
    with pytest.warns(UserWarning, match="amid accumulated batches"):
        th.LocalOptimizer(twin).load_state_dict(optimizer.state_dict())


@pytest.mark.parametrize("samples", [1, 5])
@pytest.mark.parametrize("wrapped", [False, True])
def test_it_tells_whether_the_last_pass_has_had_its_reward(samples, wrapped):
    model = th.DilutedLinear(4, 2, activation=th.Choice() if wrapped else th.KWinners(1))
    model = th.Feedback(model) if wrapped else model
    optimizer, x = th.LocalOptimizer(model), torch.rand(samples, 4)
    assert not optimizer.has_learnt
    for collects in (False, True):
        model(x)
        assert not optimizer.has_learnt
        optimizer.collect(0) if collects else th.reinforce(model, 0)
        assert (optimizer.has_learnt, optimizer.collections) == (True, int(collects))


def test_a_closure_that_differentiates_the_reward_is_told_what_to_do():
    optimizer = th.LocalOptimizer(th.DilutedLinear(4, 2))
    with pytest.raises(RuntimeError, match="PlasticModule"):
        optimizer.step(torch.ones(()).backward)
