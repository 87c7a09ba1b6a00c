import copy

import pytest
import torch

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
