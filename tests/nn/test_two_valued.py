"""The compiled products for inputs of 0/1 or ±1, against the plain path."""

import copy
import math
from unittest.mock import Mock

import pytest
import torch
from torch.autograd import forward_ad

import torch_hebb as th
from torch_hebb.nn import bitwise, two_valued

VALUES = pytest.mark.parametrize("values", [(0, 1), (-1, 1), (-1, 0, 1), (0, 1, 0.5)])
SHAPES = pytest.mark.parametrize(
    ("samples", "inputs", "neurons"), [(64, 256, 256), (49, 261, 259), (333, 287, 271)]
)


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(bitwise, "MANY", 1)
    monkeypatch.setattr(two_valued, "MOST_THREADS", math.inf)


def states(values, samples, inputs):
    x = torch.tensor(values, dtype=torch.float32)[torch.randint(2, (samples, inputs))]
    x[-1, -1] = values[-1]  # a third value shows only at the very end
    return x


@VALUES
@SHAPES
def test_the_forward_product_is_exact_on_whole_numbers(values, samples, inputs, neurons):
    weight, x = torch.randint(-99, 99, (neurons, inputs)).float(), states(values, samples, inputs)
    sums = two_valued.try_conducting(weight, x.T.contiguous().T)
    assert torch.equal(sums, x @ weight.T) if len(values) == 2 else sums is None


@VALUES
@SHAPES
def test_a_step_equals_the_plain_path(values, samples, inputs, neurons, monkeypatch):
    monkeypatch.setattr(two_valued, "try_adding", spy := Mock(wraps=two_valued.try_adding))
    plastic = torch.rand(neurons, inputs) < 0.8
    layer = th.DilutedLinear(inputs, neurons, dilution=0.5, plastic=plastic)
    layer.weight.masked_fill_(~layer.mask, math.nan)
    x, reward = states(values, samples, inputs), torch.rand(samples)
    post = torch.rand(samples, neurons).round()  # imposed, so that no rounding can flip a state
    plain, before = copy.deepcopy(layer), layer.weight.nan_to_num()
    for each, compiled in (plain, False), (layer, True):
        with th.use_compiled(compiled):
            each.impose(x, post)
            th.reinforce(each, reward)
    torch.testing.assert_close(layer.last_batch.potential, plain.last_batch.potential)
    torch.testing.assert_close(layer.weight, plain.weight)
    assert torch.equal(layer.weight[~layer.plastic], before[~layer.plastic])
    assert two_valued.try_adding(*spy.call_args.args) == (len(values) == 2)


def test_the_opposite_state_has_exactly_the_opposite_potential():
    weight, x = torch.randn(259, 261), states((-1, 1), 49, 261)
    assert torch.equal(two_valued.try_conducting(weight, -x), -two_valued.try_conducting(weight, x))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # torch's own, in forward mode
def test_gradients_and_autocast_keep_to_torch():
    layer = th.DilutedLinear(261, 259, activation=torch.nn.Identity())
    x = states((0, 1), 49, 261).requires_grad_()
    layer(x).sum().backward()
    torch.testing.assert_close(x.grad[0], layer.weight.sum(0))
    x = x.detach()
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(layer(forward_ad.make_dual(x, x))).tangent
    torch.testing.assert_close(tangent, layer(x))
    with torch.autocast("cpu"):
        assert layer(x).dtype == torch.bfloat16
