"""The sparse form does what the dense one does, and never builds an out × in array."""

import copy
import io
from dataclasses import dataclass
from unittest.mock import Mock

import pytest
import torch
from torch import nn

import torch_hebb as th
from tests.test_invariants import PLAIN
from torch_hebb.rules import Factors, Rule
from torch_hebb.synapses import base as synapses


@dataclass(frozen=True)
class EveryTerm(Rule):
    rate: float = 0.1

    def factors(self, activity):
        post, pre = activity.post, activity.pre
        return [Factors(post, pre, decay=post.square()), Factors(post, -pre / 2, lateral=post)]


RULES = [EveryTerm, *PLAIN]


def twins(size=(40, 30), **options):
    """A dense and a sparse layer with an empty row, fixed synapses and uneven costs."""
    mask = torch.rand(size) < 0.4
    mask[[0, 7, -1]] = False
    options = {"plastic": torch.rand(size) < 0.8, "cost": 1 + torch.rand(size), **options}
    dense = th.DilutedLinear(size[1], size[0], mask=mask, **options)
    return dense, dense.to_sparse()


@pytest.mark.parametrize(("batch", "part"), [(1, 10**6), (5, 10**6), (17, 150)])
@pytest.mark.parametrize("rule", RULES)
def test_every_rule_learns_the_same(rule, batch, part, monkeypatch):
    monkeypatch.setattr(synapses, "PART", part)
    batch = max(batch, 2) if rule is th.rules.Miconi else batch  # it refuses a single step
    options = {"hebbian": rule(), "bounds": (-0.6, 0.7), "reduction": "mean"}
    dense, sparse = twins((30, 30), activation=th.Tanh(), dtype=torch.float64, **options)
    start = dense.weight.clone()
    for x, reward in zip(torch.randn(4, batch, 30), torch.rand(4, batch), strict=True):
        torch.testing.assert_close(sparse(x), dense(x))
        th.reinforce(nn.ModuleList([dense, sparse]), reward)
    torch.testing.assert_close(sparse.to_dense().weight, dense.weight)
    assert not torch.equal(dense.weight, start)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("shape", [(200,), (0, 200), (2, 3, 200)])
def test_any_dtype_and_leading_dimensions(dtype, shape):
    dense, sparse = twins((40, 200), activation=nn.Identity(), dtype=dtype)
    x, tolerance = torch.randn(shape), 20 * torch.finfo(dtype).eps
    for _ in range(2):
        torch.testing.assert_close(sparse(x), dense(x), atol=tolerance, rtol=tolerance)
        for layer in (dense, sparse):
            layer.impose(x, torch.ones(*shape[:-1], 40))
            layer.hebbian_update()


def test_gradients_pass_to_the_input_even_after_an_update():
    gradients = []
    x = torch.randn(1, 30, requires_grad=True)
    for layer in twins(activation=th.Tanh()):
        total = layer(x).sum()
        layer.hebbian_update()
        gradients += torch.autograd.grad(total, x)
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("batch", [1, 20])
def test_autocast_leaves_it_working(batch):
    dense, sparse = twins(activation=th.Tanh())
    x = torch.randn(batch, 30)
    with torch.autocast("cpu"):
        sparse(x)
        sparse.hebbian_update()
    dense(x)
    dense.hebbian_update()
    torch.testing.assert_close(sparse.to_dense().weight, dense.weight)


def test_it_exports():
    sparse = twins(activation=th.Tanh())[1].eval()
    x = torch.randn(3, 30)
    torch.testing.assert_close(torch.export.export(sparse, (x,)).module()(x), sparse(x))


def test_noise_has_its_size_and_spares_fixed_synapses():
    _, exact = twins((100, 100), hebbian=th.rules.EnergySaving())
    noisy, start = copy.deepcopy(exact), exact.weight.clone()
    noisy.noise = 0.2
    for layer in (exact, noisy):
        layer(torch.ones(100))
        layer.hebbian_update()
    ratio = ((noisy.weight - start) / (exact.weight - start))[exact.plastic]
    assert (ratio.mean(), ratio.std()) == pytest.approx((1, 0.2), abs=0.02)
    assert torch.equal(noisy.weight[~noisy.plastic], start[~noisy.plastic])


def test_conversion_loses_nothing_and_shares_nothing():
    dense, sparse = twins(threshold=0.3, noise=0.1)
    back = sparse.to_dense()
    sparse.weight.zero_()
    sparse.plastic.zero_()
    sparse.threshold.zero_()
    for layer in (dense, back):  # only the dense form has a cost ready for an absent synapse
        layer.cost[~layer.mask] = 1
    torch.testing.assert_close(back.state_dict(), dense.state_dict(), rtol=0, atol=0)
    assert dense.weight.any()


def test_a_layer_without_synapses_is_silent():
    layer = th.DilutedLinear(3, 2, mask=torch.zeros(2, 3), sparse=True)
    for x in (torch.ones(3), torch.ones(4, 3)):
        assert not layer(x).any()
        th.reinforce(layer, 0)
    assert not layer.to_dense().weight.any()


def test_no_step_builds_the_square_array():
    """At 250 billion slots, even bools would not fit."""
    n = 500_000
    layer = th.DilutedRecurrent(n, dilution=1 - 1 / n, sparse=True)
    monitor = th.Monitor(layer, Mock())
    x = torch.rand(1, n).round()
    layer.impose(x, x)
    th.reinforce(layer, 1)
    monitor.step(1)
    assert layer.recall(x, steps=1).any()

    torch.save(layer.state_dict(), file := io.BytesIO())
    assert file.tell() < 25 * n
    other = th.DilutedRecurrent(n, dilution=1 - 0.1 / n, sparse=True)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(other.stability(x), layer.stability(x))
