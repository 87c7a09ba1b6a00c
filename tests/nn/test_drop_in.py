"""The layers behave as torch's own do."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from torch import nn

import torch_hebb as th

LAYERS = {
    "linear": (lambda **k: th.DilutedLinear(6, 4, dilution=0.3, **k), (6,)),
    "recurrent": (lambda **k: th.DilutedRecurrent(6, dilution=0.3, **k), (6,)),
    "conv": (lambda **k: th.DilutedConv2d(2, 4, 3, dilution=0.3, **k), (2, 5, 5)),
}


@pytest.fixture(params=LAYERS)
def kind(request):
    return request.param


@pytest.fixture
def make(kind):
    return LAYERS[kind][0]


@pytest.fixture
def x(kind):
    return torch.randn(6, *LAYERS[kind][1])


def learn(layer, x):
    layer(x)
    th.reinforce(layer, 0.5)
    return layer


def test_any_leading_dimensions(make, x):
    flat, nested = make(seed=1), make(seed=1)
    reward = torch.rand(6)
    assert torch.equal(flat(x[0]), flat(x)[0])
    assert torch.equal(nested(x.unflatten(0, (2, 3))).flatten(0, 1), flat(x))
    th.reinforce(flat, reward)
    th.reinforce(nested, reward.view(2, 3))
    assert torch.equal(flat.weight, nested.weight)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_goes_on_alike_and_apart(make, x, duplicate):
    layer = learn(make(noise=0.2, activation=th.Tanh(1.0)), x.requires_grad_())
    twin = duplicate(layer)
    learn(layer, x)
    assert not torch.equal(twin.weight, layer.weight)
    assert torch.equal(learn(twin, x).weight, layer.weight)


def test_a_change_of_type_between_action_and_reward(make, x):
    layer = make()
    layer(x)
    layer.double().hebbian_update()
    floats = [value for value in layer.state_dict().values() if value.is_floating_point()]
    assert {value.dtype for value in floats} == {torch.float64}
    assert layer.mask.dtype == torch.bool


def test_the_meta_device(make, x):
    with torch.device("meta"):
        layer = make(seed=3, threshold=0.5)
    real = make(seed=3, threshold=0.5)
    assert all(tensor.is_meta for tensor in [*layer.parameters(), *layer.buffers()])
    assert layer(x.to("meta")).shape == real(x).shape
    assert make().to("meta")(x.to("meta")).is_meta

    assigned = make(device="meta")
    assigned.load_state_dict(real.state_dict(), assign=True)
    layer.to_empty(device="cpu").reset_parameters()
    torch.testing.assert_close(layer.state_dict(), real.state_dict())
    torch.testing.assert_close(assigned.state_dict(), real.state_dict())


def test_autocast_does_not_reach_the_rules(make, x):
    inside, outside = make(seed=1), make(seed=1)
    with torch.autocast("cpu", torch.bfloat16):
        outside(x)
        learn(inside, x)
    th.reinforce(outside, 0.5)
    assert inside.weight.dtype == torch.float32
    assert torch.equal(inside.weight, outside.weight)


@pytest.mark.parametrize("activation", [th.Step(), th.KWinners(2)], ids=repr)
def test_compile_and_export(make, x, activation):
    layer = learn(make(activation=activation), x).eval()
    torch.compiler.reset()
    assert torch.equal(torch.compile(layer, backend="aot_eager", fullgraph=True)(x), layer(x))
    assert torch.equal(torch.export.export(layer, (x,)).module()(x), layer(x))


def test_vmap(make, x):
    layer = learn(make(activation=th.Tanh(1.0)), x).eval()
    torch.testing.assert_close(torch.vmap(layer)(x), layer(x))


def test_gradients_pass_through_as_through_a_frozen_linear_layer():
    layer = th.DilutedLinear(6, 4, dilution=0.5, activation=th.Tanh(2.0))
    x = torch.randn(3, 6, requires_grad=True)
    (gradient,) = torch.autograd.grad(layer(x).sum(), x)
    (expected,) = torch.autograd.grad(torch.tanh(2 * x @ layer.weight.T).sum(), x)
    torch.testing.assert_close(gradient, expected)
    assert not layer.activity().pre.requires_grad


def test_between_ordinary_layers_trained_by_backprop():
    local = th.DilutedLinear(8, 64, dilution=0.5, activation=nn.ReLU(inplace=True))
    model = nn.Sequential(nn.Linear(4, 8), local, nn.Linear(64, 2))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.2)
    x = torch.randn(64, 4)
    labels, start = (x[:, 0] > 0).long(), local.weight.clone()
    for _ in range(60):
        optimizer.zero_grad()
        logits = model(x)
        th.reinforce(model, logits.argmax(1) == labels, scale=1e-3)  # even before backward
        nn.functional.cross_entropy(logits, labels).backward()
        optimizer.step()
    assert (model(x).argmax(1) == labels).float().mean() > 0.95
    assert local.weight.grad is None
    assert not torch.equal(local.weight, start)


def test_importing_and_using_a_layer_loads_nothing_heavy():
    program = """
import sys, torch_hebb.cli
assert "torch" not in sys.modules
import torch
from torch_hebb import *
layer = DilutedLinear(8, 4)
layer(torch.ones(8))
reinforce(layer, 1)
heavy = "pytorch_lightning lightning numba torchvision matplotlib sklearn scipy tensorboard"
print(*[name for name in heavy.split() if name in sys.modules])
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.stdout.strip(), result.stderr) == ("", "")
