import math

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torch_hebb as th
from torch_hebb.rules import BCM, Instar, KrotovHopfield, Oja, Sanger, SoftHebb

W = [[0.5, -0.25], [0.25, 1.0], [-1.0, 0.5]]
X = [[2.0, 0.5], [-1.0, 3.0]]
CENTRES = torch.tensor([[2.0, 0.2, 0.0, 0.1], [0.0, 2.0, 0.3, 0.0], [0.1, 0.0, 0.2, 2.0]])


def potentials(x):
    return [row[0] * x[0] + row[1] * x[1] for row in W]


def place(h, i):
    return sorted(h, reverse=True).index(h[i]) + 1


def soft(h, i):
    return math.exp(h[i] / 2) / sum(math.exp(value / 2) for value in h)


def power(i):
    return sum(max(potentials(x)[i], 0) ** 2 for x in X) / len(X)


EQUATIONS = [
    (Oja(0.1), lambda x, h, i, j: h[i] * (x[j] - h[i] * W[i][j])),
    (Sanger(0.1), lambda x, h, i, j: h[i] * (x[j] - sum(h[k] * W[k][j] for k in range(i + 1)))),
    (BCM(0.1), lambda x, h, i, j: max(h[i], 0) * (h[i] - power(i)) * x[j]),
    (Instar(0.1), lambda x, h, i, j: (place(h, i) == 1) * (x[j] - W[i][j])),
    (
        KrotovHopfield(0.1, repulsion=0.3, rank=3),
        lambda x, h, i, j: {1: 1, 2: 0, 3: -0.3}[place(h, i)] * (x[j] - h[i] * W[i][j]),
    ),
    (SoftHebb(0.1, temperature=2), lambda x, h, i, j: soft(h, i) * (x[j] - h[i] * W[i][j])),
    (
        SoftHebb(0.1, temperature=2, repel=True),
        lambda x, h, i, j: (1 if place(h, i) == 1 else -1) * soft(h, i) * (x[j] - h[i] * W[i][j]),
    ),
]


def layer_with(rule, weight):
    weight = torch.as_tensor(weight)
    layer = th.DilutedLinear(*weight.T.shape, hebbian=rule, activation=nn.ReLU(), active_inputs=1)
    layer.weight.copy_(weight)
    return layer


def settle(layer, x, steps):
    for _ in range(steps):
        layer(x)
        layer.hebbian_update()
    return layer.weight


def clusters():
    return CENTRES + 0.1 * torch.randn(20, 3, 4)


@pytest.mark.parametrize("reward", [0, 1])
@pytest.mark.parametrize(("rule", "equation"), EQUATIONS, ids=[repr(e[0]) for e in EQUATIONS])
def test_a_rule_follows_its_equation_whatever_the_reward(rule, equation, reward):
    layer = layer_with(rule, W)
    layer(torch.tensor(X))
    th.reinforce(layer, reward)
    expected = [
        [W[i][j] + 0.1 * sum(equation(x, potentials(x), i, j) for x in X) for j in range(2)]
        for i in range(3)
    ]
    torch.testing.assert_close(layer.weight, torch.tensor(expected))


@pytest.mark.parametrize(("rule", "found"), [(Oja, [0, 0, 0]), (Sanger, [0, 1, 2])])
def test_the_principal_components_are_found(rule, found):
    x = (
        torch.randn(200, 4)
        * torch.tensor([2, 1.4, 0.8, 0.2])
        @ torch.linalg.qr(torch.randn(4, 4)).Q
    )
    components = torch.linalg.svd(x).Vh[found]
    weight = settle(layer_with(rule(rate=0.0005), torch.randn(3, 4) / 2), x, 200)
    signs = (weight * components).sum(1, keepdim=True).sign()
    torch.testing.assert_close(weight * signs, components, atol=2e-3, rtol=0)


def test_bcm_answers_one_pattern_with_one_over_its_probability():
    patterns = F.normalize(CENTRES)
    layer = layer_with(BCM(rate=0.02, tracking=0.8), [[0.5, 0.3, 0.1, 0.4]])
    settle(layer, patterns, 300)
    assert layer(patterns).flatten().tolist() == pytest.approx([3, 0, 0], abs=0.01)


def test_the_bcm_level_follows_the_mean_square_response():
    layer = layer_with(BCM(rate=0, tracking=0.25), [[1.0]])
    settle(layer, torch.tensor([[1.0], [3.0]]), 1)
    settle(layer, torch.tensor([[1.0]]), 1)
    assert layer.states["hebbian"]["level"].item() == 5 + 0.25 * (1 - 5)


def test_instar_finds_the_cluster_means():
    x = clusters()
    weight = settle(layer_with(Instar(0.02), CENTRES / 4 + 0.2), x, 40)
    torch.testing.assert_close(weight, x.mean(0))


@pytest.mark.parametrize("rule", [KrotovHopfield(repulsion=0), SoftHebb(temperature=0.05)])
def test_normalised_competition_finds_the_directions_of_the_clusters(rule):
    x = clusters()
    weight = settle(layer_with(rule, CENTRES / 4 + 0.2), x, 40)
    torch.testing.assert_close(weight, F.normalize(x.mean(0)))


def test_repulsion_keeps_unit_length_and_pushes_neurons_apart():
    x = clusters()
    plain, repelled = (
        settle(layer_with(KrotovHopfield(repulsion=repulsion), CENTRES / 2), x, 60)
        for repulsion in (0, 0.2)
    )
    torch.testing.assert_close(repelled.norm(dim=1), torch.ones(3), atol=1e-3, rtol=0)
    assert (repelled @ repelled.T).triu(1).sum() < (plain @ plain.T).triu(1).sum() - 0.1


@pytest.mark.parametrize(("conscience", "alive"), [(0.0, 2), (0.2, 3)])
def test_a_conscience_revives_a_dead_neuron(conscience, alive):
    x = clusters()
    layer = layer_with(Instar(0.02, conscience=conscience), [*CENTRES[:2].tolist(), [-1.0] * 4])
    weight = settle(layer, x, 150)
    assert len((CENTRES @ weight.T).argmax(1).unique()) == alive


def test_balanced_neurons_move_equally_far_however_often_they_win():
    layer = th.DilutedLinear(3, 3, hebbian=Instar(0.5, balanced=True), reduction="mean")
    layer.weight.copy_(torch.eye(3))
    weight = settle(layer, 3 * torch.eye(3)[[0, 0, 0, 1, 1, 2]], 1)
    torch.testing.assert_close(weight, torch.diag(torch.tensor([2, 2, 1.5])))  # the last is rare


@pytest.mark.parametrize("rule", [Instar, KrotovHopfield, SoftHebb])
def test_a_blank_input_teaches_nothing(rule):
    layer = layer_with(rule(conscience=1.0), W)
    assert settle(layer, torch.zeros(3, 2), 2).tolist() == W
    assert not layer.states["hebbian"]["handicap"].any()


@pytest.mark.parametrize("batch", [1, 64])
@pytest.mark.parametrize("rule", [Oja, Sanger, BCM, Instar, KrotovHopfield, SoftHebb])
def test_the_default_rates_are_stable(rule, batch):
    layer = th.DilutedLinear(30, 8, hebbian=rule(), activation=nn.ReLU())
    before = layer.weight.clone()
    for x in torch.rand(60, batch, 30):
        settle(layer, x, 1)
    assert 0 < (layer.weight - before).norm(dim=1).max() < 10


@pytest.mark.parametrize(
    ("rule", "argument"),
    [
        (BCM, {"tracking": 2}),
        (Instar, {"conscience": -1}),
        (KrotovHopfield, {"rank": 1}),
        (KrotovHopfield, {"rank": 4}),
        (SoftHebb, {"temperature": 0}),
    ],
)
def test_bad_arguments_are_named(rule, argument):
    with pytest.raises(ValueError, match=f"{next(iter(argument))} must be"):
        settle(layer_with(rule(**argument), W), torch.tensor(X), 1)
