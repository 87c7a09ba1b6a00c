"""``vmap``, forward-mode derivatives and export, for each feed-forward layer."""

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.func import functional_call, stack_module_state, vmap

import torch_hebb as th


class Attending(th.DilutedAttention):
    def forward(self, x):
        return super().forward(x, x, x)[0]


TANH = {"activation": nn.Tanh(), "dilution": 0.3}
LAYERS = {
    "linear": (lambda: th.DilutedLinear(6, 3, **TANH), (6,)),
    "wide": (lambda: th.DilutedLinear(64, 64, **TANH), (64,)),
    "sparse": (lambda: th.DilutedLinear(6, 3, sparse=True, **TANH), (6,)),
    "step": (lambda: th.DilutedLinear(6, 3), (6,)),
    "winners": (lambda: th.DilutedLinear(6, 5, activation=th.KWinners(2)), (6,)),
    "choice": (lambda: th.DilutedLinear(6, 5, activation=th.Choice()), (6,)),
    "conv": (lambda: th.DilutedConv2d(2, 4, 3, padding=1, groups=2, **TANH), (2, 5, 5)),
    "reflected": (
        lambda: th.DilutedConv2d(2, 3, 2, padding="same", padding_mode="reflect", **TANH),
        (2, 5, 5),
    ),
    "patches": (lambda: th.DilutedConv2d(2, 3, 2, patch_transform=nn.Tanh(), **TANH), (2, 4, 4)),
    "conv1d": (lambda: th.DilutedConv1d(2, 3, 3, **TANH), (2, 6)),
    "embedding": (lambda: th.DilutedEmbedding(7, 3, dilution=0.3), None),
    "attention": (lambda: Attending(4, 2, batch_first=True, dilution=0.3), (3, 4)),
    "converted": (lambda: th.convert(nn.Linear(6, 3), report=False), (6,)),
    "retina": (lambda: th.CenterSurround(), (1, 9, 9)),
}
each_layer = pytest.mark.parametrize("name", LAYERS)


def draw(name, *batch):
    shape = LAYERS[name][1]
    return torch.randint(7, (*batch, 2)) if shape is None else torch.randn(*batch, *shape)


def build(name):
    return LAYERS[name][0]().eval()


@each_layer
def test_vmap_over_inputs(name):
    layer, x = build(name), draw(name, 3, 4)
    torch.testing.assert_close(vmap(layer)(x), torch.stack([layer(each) for each in x]))


@pytest.mark.parametrize("name", [name for name in LAYERS if name not in ("sparse", "retina")])
def test_vmap_over_an_ensemble(name):
    layers, x = [build(name) for _ in range(3)], draw(name, 4)
    state = stack_module_state(layers)
    found = vmap(lambda *own: functional_call(layers[0], own, x))(*state)
    torch.testing.assert_close(found, torch.stack([layer(x) for layer in layers]))


@pytest.mark.parametrize("name", [name for name in LAYERS if name != "embedding"])
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_forward_mode_derivatives(name):
    layer, x, direction = build(name), draw(name, 4), draw(name, 4)

    def function(x, layer=layer):
        return layer(x).flatten(1).cumsum(1) + x.sum()

    dense = layer.to_dense() if name == "sparse" else layer
    wanted = torch.autograd.functional.jvp(lambda x: function(x, dense), x, direction)[1]
    torch.testing.assert_close(torch.func.jvp(function, (x,), (direction,))[1], wanted)
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(function(forward_ad.make_dual(x, direction))).tangent
    torch.testing.assert_close(found, wanted)


@each_layer
def test_export_with_any_batch_size(name):
    layer, x, batch = build(name), draw(name, 7), torch.export.Dim("batch", max=4096)
    program = torch.export.export(layer, (draw(name, 3),), dynamic_shapes=({0: batch},))
    torch.testing.assert_close(program.module()(x), layer(x))


def test_an_ensemble_of_sparse_layers_is_refused_unless_it_shares_its_wiring():
    masks, x = (torch.eye(3), torch.eye(3).flip(0)), torch.randn(4, 3)
    layers = [
        th.DilutedLinear(3, 3, mask=each, sparse=True, activation=nn.Tanh()) for each in masks
    ]
    parameters, buffers = stack_module_state(layers)
    run = vmap(lambda *own: functional_call(layers[0], own, x))
    torch.testing.assert_close(run(parameters)[0], layers[0](x))
    with pytest.raises(RuntimeError, match="vmap cannot stack the wiring"):
        run(parameters, buffers)


def test_a_pass_under_vmap_takes_no_reward():
    layer, x = th.DilutedLinear(6, 3), torch.randn(3, 4, 6)
    layer(x)
    vmap(layer)(x)
    with pytest.raises(RuntimeError, match="outside vmap"):
        th.reinforce(layer, 1)


@pytest.mark.parametrize("name", ["linear", "attention"])
def test_a_wrapper_refuses_to_record_under_vmap(name):
    model, x = th.Feedback(build(name).train()), draw(name, 3, 4)
    with pytest.raises(RuntimeError, match=r"vmap.*eval\(\)"):
        vmap(model)(x)
    torch.testing.assert_close(vmap(model.eval())(x)[1], model(x[1]))
