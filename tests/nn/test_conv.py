import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torch_hebb as th
from torch_hebb import rules

GEOMETRIES = [
    {"kernel_size": 3},
    {"kernel_size": (2, 3), "stride": (2, 1), "padding": (1, 2)},
    {"kernel_size": 2, "dilation": (3, 2), "groups": 2, "padding": "valid"},
    {"kernel_size": (4, 3), "padding": "same", "padding_mode": "reflect"},
    {"kernel_size": 3, "padding": 1, "stride": 2, "padding_mode": "circular", "groups": 2},
]
RULES = [
    rules.EnergySaving(),
    rules.NonLocalEnergySaving(),
    rules.AntiHebbian(activity=0.2),
    rules.Oja(),
    rules.Sanger(),
    rules.BCM(),
    rules.Instar(conscience=0.1),
    rules.KrotovHopfield(),
    rules.SoftHebb(),
]


@pytest.mark.parametrize("transform", [None, nn.Identity()])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_it_matches_conv2d_and_its_weight_gradient(geometry, transform):
    layer = th.DilutedConv2d(
        4,
        6,
        **geometry,
        patch_transform=transform,
        dilution=0.3,
        activation=nn.Identity(),
        hebbian=rules.AntiHebbian(rate=1.0, activity=0.0),
        active_inputs=1,
        dtype=torch.float64,
    )
    twin = nn.Conv2d(4, 6, **geometry, bias=False, dtype=torch.float64)
    twin.weight.data = layer.weight.clone()
    x = torch.randn(3, 4, 7, 8, dtype=torch.float64)
    expected = twin(x)
    torch.testing.assert_close(layer(x), expected)

    layer.hebbian_update()  # −x_i x_j is minus the gradient of the rectified potential
    expected.relu().mean((2, 3)).sum().backward()
    torch.testing.assert_close(layer.weight, twin.weight - layer.mask * twin.weight.grad)


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
def test_every_rule_acts_as_in_a_linear_layer_on_the_patches(rule):
    norm = nn.LayerNorm(18, elementwise_affine=False)
    conv = th.DilutedConv2d(2, 4, 3, patch_transform=norm, dilution=0.4, hebbian=rule)
    linear = th.DilutedLinear(18, 4, mask=conv.mask.flatten(1), hebbian=rule)
    linear.weight.copy_(conv.weight.flatten(1))
    before = linear.weight.clone()
    x, reward = torch.randn(2, 2, 4, 5), torch.tensor([1.0, 0.25])
    conv(x)
    linear(norm(F.unfold(x, 3).mT))
    th.reinforce(conv, reward)
    th.reinforce(linear, reward, scale=1 / 6)
    assert not torch.equal(linear.weight, before)
    torch.testing.assert_close(conv.weight.flatten(1), linear.weight)


@pytest.mark.parametrize("transform", [None, nn.LayerNorm(9, elementwise_affine=False)])
@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_any_leading_dimensions_have_winners_at_each_position(batch, transform):
    layer = th.DilutedConv2d(1, 5, 3, activation=th.KWinners(2), patch_transform=transform)
    states = layer(torch.randn(*batch, 1, 4, 6))
    assert torch.equal(states.sum(-3), torch.full((*batch, 2, 4), 2.0))
    th.reinforce(layer, torch.ones(batch))


def test_a_teacher_gives_states_shaped_like_the_output():
    layer = th.DilutedConv2d(1, 2, 1, hebbian=rules.EnergySaving(rate=1.0), active_inputs=1)
    layer.weight.zero_()
    layer.impose(torch.tensor([[[1, 2, 3]]]), torch.tensor([[[1, 1, 1]], [[0, 0, 1]]]))
    layer.hebbian_update()
    assert layer.weight.flatten().tolist() == pytest.approx([2, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": 3}, "groups must divide"),
        ({"stride": 0}, "stride must be"),
        ({"dilation": (1, 2, 3)}, "pair"),
        ({"padding": -1}, "padding must be"),
        ({"padding": "full"}, "'same' or 'valid'"),
        ({"padding": "same", "stride": 2}, "needs stride 1"),
        ({"padding_mode": "mirror"}, "padding_mode must be"),
    ],
)
def test_bad_geometry_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        th.DilutedConv2d(2, 4, 3, **arguments)


@pytest.mark.parametrize(
    ("shape", "message"), [((1, 3, 8, 8), r"\(\.\.\., 2, height"), ((2, 4, 8), "at least 5×5")]
)
def test_a_misfit_input_is_refused(shape, message):
    with pytest.raises(ValueError, match=message):
        th.DilutedConv2d(2, 4, 3, dilation=2)(torch.zeros(shape))


def test_a_three_factor_rule_sums_over_positions_beside_any_punishment_rule():
    x, changes = torch.rand(2, 1, 4, 4), []
    for punishment in (None, th.rules.AntiHebbian()):
        layer = th.DilutedConv2d(1, 2, 2, hebbian=th.rules.ThreeFactor(), anti_hebbian=punishment)
        layer(x)
        before = layer.weight.clone()
        th.reinforce(layer, 1.0)
        changes.append(layer.weight - before)
    torch.testing.assert_close(*changes)
