"""The default rule of the wrappers: its equations, its invariances and its compiled path."""

import copy
import math

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.plasticity import update
from torch_hebb.rules import NormalizedThreeFactor


def neuron(rule, **options):
    layer = th.DilutedLinear(2, 1, activation=nn.Identity(), hebbian=rule, **options)
    layer.weight.copy_(torch.tensor([[1.0, -1.0]]))
    return layer


@pytest.mark.parametrize("compiled", [False, True])
def test_one_step_by_hand(compiled):
    layer = neuron(NormalizedThreeFactor(0.5, decay=0.1, saturation=None), threshold=2.0)
    layer(torch.tensor([[3.0, 1.0], [1.0, 3.0]]))
    with th.use_compiled(compiled):
        th.modulate(layer, [2.0, -1.0])
    # The mean input is (2, 2) and its mean square 5, so c = (3, −3), b = 1 and P = 5.
    step, lost = 0.5 * math.sqrt(5 / (9 + 9 + 5)), 1 - math.exp(-0.5)
    assert layer.weight[0].tolist() == pytest.approx([1 - lost + 3 * step, lost - 1 - 3 * step])
    assert layer.threshold.item() == pytest.approx(2 * (1 - lost) - 5 * step, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 255.0])
@pytest.mark.parametrize("inputs", [10, 1000])
def test_the_length_of_a_step_depends_on_neither_width_nor_scale(inputs, scale):
    rule = NormalizedThreeFactor(0.02, decay=0, saturation=None)
    layer = th.DilutedLinear(inputs, 3, dilution=0.3, activation=nn.Identity(), hebbian=rule)
    before = layer.weight.clone()
    layer(scale * torch.rand(4, inputs))
    th.modulate(layer, [1.0, -1.0, 1.0, -1.0])
    assert (layer.weight - before).norm(dim=1).tolist() == pytest.approx([0.04] * 3, rel=1e-3)


def test_a_balanced_signal_leaves_the_mean_potential_alone():
    layer, x = neuron(NormalizedThreeFactor(0.5, decay=0)), 5 + torch.rand(2, 2)
    before = layer(x)
    th.modulate(layer, [1.0, -1.0])
    change = layer(x) - before
    assert change[0] > 0
    assert change.sum().item() == pytest.approx(0, abs=1e-5)


def test_no_signal_changes_nothing():
    layer = neuron(NormalizedThreeFactor())
    for signal in (1.0, 0.0):
        layer(torch.rand(3, 2))
        before = copy.deepcopy(layer.state_dict())
        th.modulate(layer, signal)
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


OPTIONS = {
    "plain": (True, {}),
    "diluted": (True, {"dilution": 0.5}),
    "partly plastic": (True, {"plastic": torch.arange(16).view(4, 4, 1, 1) % 7 > 3}),
    "groups": (True, {"groups": 2}),
    "bounds": (True, {"bounds": (-0.3, 0.3)}),
    "signs": (True, {"excitatory": 0.5}),
    "bounds of each synapse": (True, {"bounds": (-torch.linspace(0, 1, 16).view(4, 4, 1, 1), 1)}),
    "noise": (False, {"noise": 0.5}),
    "cost": (False, {"cost": torch.full((4, 4, 1, 1), 3.0)}),
}


@pytest.mark.parametrize("name", OPTIONS)
def test_the_compiled_path_agrees_with_the_plain_one(name, monkeypatch):
    supported, options = OPTIONS[name]
    plain = th.Feedback(
        nn.Sequential(
            th.DilutedConv2d(2, 4, 3, dilution=0.3, activation=nn.Tanh()),
            th.DilutedConv2d(4, 4, 1, activation=nn.Tanh(), **options),
            nn.Flatten(),
            th.DilutedLinear(36, 3, activation=th.Choice()),
        )
    )
    plain[3].mask[0, :5] = False  # pruned by the user, so that these weights are not zero yet
    fast, batches, slow = copy.deepcopy(plain), torch.rand(3, 6, 2, 5, 5), []

    def train(model):
        for x in batches:
            th.reinforce(model, model(x).argmax(1) == 0, scale=0.5)

    with th.use_compiled(False):
        train(plain)
    monkeypatch.setattr(update, "move", lambda *a, w=update.move: slow.append(w(*a)))
    with th.use_compiled(True):
        train(fast)
    assert bool(slow) != supported
    torch.testing.assert_close(fast.state_dict(), plain.state_dict(), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_change_that_overflows_is_refused_for_every_layer(compiled):
    lower, upper = (th.DilutedLinear(2, 2, activation=a) for a in (nn.ReLU(), nn.Identity()))
    model = th.Feedback(nn.Sequential(lower, upper))
    model(torch.rand(3, 2))
    model.set_credit(torch.ones(3, 2))
    lower.last_record.pre.fill_(1e30)
    before = copy.deepcopy(model.state_dict())
    with th.use_compiled(compiled), pytest.raises(th.DivergenceError):
        th.modulate(model, 1.0)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
