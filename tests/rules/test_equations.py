"""The reward and punishment rules against their equations, written out synapse by synapse."""

import itertools

import pytest
import torch

import torch_hebb as th
from torch_hebb.rules import AntiHebbian, EnergySaving, NonLocalEnergySaving

IN, OUT, SAMPLES, ACTIVE = 7, 4, 5, 2.5


def make(rule=None, punishment=None, activation=None, **arguments):
    return th.DilutedLinear(
        IN, OUT, dilution=0.3, plastic=torch.rand(OUT, IN) < 0.8, threshold=torch.randn(OUT) / 4,
        activation=activation, hebbian=rule, anti_hebbian=punishment, active_inputs=ACTIVE,
        dtype=torch.float64, **arguments,
    )  # fmt: skip


def by_hand(layer, inputs, outputs, change):
    """The weights after ``change(sample, i, j, x, spin, drive)`` at every plastic synapse."""
    old = layer.weight.tolist()
    new = layer.weight.clone()
    for sample, (x, y) in enumerate(zip(inputs.tolist(), outputs.tolist(), strict=True)):
        for i, j in itertools.product(range(OUT), range(IN)):
            if layer.plastic[i, j]:
                drive = sum(old[i][k] * x[k] for k in range(IN)) - layer.threshold[i].item()
                new[i, j] += change(sample, i, j, x, 1 if y[i] > 0 else -1, drive)
    return new


def assert_weights(layer, expected):
    torch.testing.assert_close(layer.weight.data, expected, rtol=0, atol=1e-12)


@pytest.fixture(params=[th.Step(), th.Sign(), th.Tanh(2.0), th.KWinners(2)], ids=repr)
def activation(request):
    return request.param


@pytest.fixture
def inputs(activation):
    return activation.coding.encode((torch.rand(SAMPLES, IN) < 0.5).double())


@pytest.mark.parametrize("rectify", [False, True])
def test_energy_saving(activation, inputs, rectify):
    layer = make(EnergySaving(rate=0.3, margin=0.6, rectify=rectify), activation=activation)

    def change(sample, i, j, x, spin, drive):
        if rectify and spin * drive >= 0.6:
            return 0
        return 0.3 / ACTIVE * (0.6 * spin - drive) * x[j]

    expected = by_hand(layer, inputs, layer(inputs), change)
    layer.hebbian_update()
    assert_weights(layer, expected)


def test_non_local_energy_saving_with_costs(activation, inputs):
    cost = torch.rand(OUT, IN, dtype=torch.float64) + 0.5
    layer = make(NonLocalEnergySaving(margin=0.6), activation=activation, cost=cost)
    inputs[0] = 0  # no active synapse, so no change

    def change(sample, i, j, x, spin, drive):
        reach = sum(x[k] ** 2 / cost[i, k] for k in range(IN) if layer.plastic[i, k])
        return (0.6 - spin * drive) * spin * x[j] / (cost[i, j] * reach) if reach else 0

    expected = by_hand(layer, inputs, layer(inputs), change)
    layer.hebbian_update()
    assert_weights(layer, expected)


def test_anti_hebbian(activation, inputs):
    layer = make(punishment=AntiHebbian(rate=0.7, activity=0.2), activation=activation)

    def change(sample, i, j, x, spin, drive):
        return -0.7 / ACTIVE * ((spin > 0) - 0.2) * x[j]

    expected = by_hand(layer, inputs, layer(inputs), change)
    layer.anti_hebbian_update()
    assert_weights(layer, expected)


@pytest.mark.parametrize(("reduction", "divisor"), [("sum", 1), ("mean", SAMPLES)])
def test_a_reward_for_each_sample_mixes_the_two_rules(activation, inputs, reduction, divisor):
    layer = make(EnergySaving(0.3), AntiHebbian(0.7, 0.2), activation, reduction=reduction)
    reward = [1.0, 0.0, 0.3, 1.0, 0.6]

    def change(sample, i, j, x, spin, drive):
        r = reward[sample]
        mixed = r * 0.3 * (spin - drive) - (1 - r) * 0.7 * ((spin > 0) - 0.2)
        return 0.5 * mixed * x[j] / ACTIVE / divisor

    expected = by_hand(layer, inputs, layer(inputs), change)
    th.reinforce(layer, reward, scale=0.5)
    assert_weights(layer, expected)


def test_the_non_local_rule_reaches_the_margin_in_one_step():
    layer = th.DilutedLinear(40, 6, dilution=0.4, hebbian=NonLocalEnergySaving(2.0)).double()
    x = torch.rand(40) < 0.5
    y = layer(x)
    layer.hebbian_update()
    layer.impose(x, y)
    torch.testing.assert_close(layer.activity().stability, torch.full((1, 6), 2.0).double())


def test_lasting_punishment_brings_the_activity_to_its_target():
    layer = th.DilutedLinear(20, 200, anti_hebbian=AntiHebbian(0.2, activity=0.3))
    x, activities = torch.rand(20) < 0.5, []
    for _ in range(300):
        activities.append(layer(x).mean())
        layer.anti_hebbian_update()
    assert torch.stack(activities[100:]).mean() == pytest.approx(0.3, abs=0.01)


def test_by_default_punishing_winners_leaves_the_summed_weights_alone():
    layer = th.DilutedLinear(9, 8, activation=th.KWinners(2), dtype=torch.float64)
    before = layer.weight.sum(0)
    layer(torch.rand(3, 9))
    layer.anti_hebbian_update()
    torch.testing.assert_close(layer.weight.sum(0), before)


@pytest.mark.parametrize(("width", "dilution"), [(200, 0.0), (2000, 0.0), (2000, 0.9)])
def test_one_rate_serves_every_width_and_dilution(width, dilution):
    layer = th.DilutedLinear(width, 50, dilution=dilution, hebbian=EnergySaving(rate=0.5))
    layer.weight.zero_()
    x, y = torch.arange(width) % 2, torch.ones(50)
    layer.impose(x, y)
    layer.hebbian_update()
    layer.impose(x, y)
    assert layer.activity().stability.mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("rule", "arguments"),
    [
        (EnergySaving, {"rate": -1}),
        (EnergySaving, {"rate": float("nan")}),
        (EnergySaving, {"margin": -1}),
        (NonLocalEnergySaving, {"margin": float("inf")}),
        (AntiHebbian, {"activity": 1.5}),
    ],
)
def test_impossible_settings_are_named(rule, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        rule(**arguments)
