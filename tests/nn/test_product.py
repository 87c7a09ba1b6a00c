"""The forward product through oneDNN, on any processor, against torch's usual one."""

import pytest
import torch
from torch.autograd import forward_ad

import torch_hebb as th
from torch_hebb.nn import product

pytestmark = pytest.mark.skipif(
    not (torch.backends.mkl.is_available() and torch.backends.mkldnn.is_available()),
    reason="this build of torch has no choice of library",
)


@pytest.fixture
def layer(monkeypatch):
    monkeypatch.setattr(product, "_onednn_is_faster", lambda: True)
    return th.DilutedLinear(777, 701, dilution=0.5, activation=torch.nn.Identity())


def test_it_equals_the_usual_product_on_one_thread_and_on_two(layer):
    x, before, results = torch.randn(777, 17).T, torch.get_num_threads(), []
    assert product._is_large_and_unwatched(x, layer.weight)
    for threads in (1, 2, before):
        torch.set_num_threads(threads)
        results.append(layer(x))
    torch.testing.assert_close(results[0], x @ layer.weight.T)
    assert torch.equal(results[0], results[1])


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # torch's own, in forward mode
def test_gradients_and_autocast_still_reach_a_large_layer(layer):
    x = torch.randn(17, 777, requires_grad=True)
    layer(x).sum().backward()
    torch.testing.assert_close(x.grad[0], layer.weight.sum(0))
    x = x.detach()
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(layer(forward_ad.make_dual(x, x))).tangent
    torch.testing.assert_close(tangent, layer(x))
    with torch.autocast("cpu"):
        assert layer(x).dtype == torch.bfloat16


def test_a_large_layer_exports_for_any_batch(layer):
    shapes = [{0: torch.export.Dim("batch")}]
    exported = torch.export.export(layer.eval(), (torch.randn(32, 777),), dynamic_shapes=shapes)
    x = torch.randn(3, 777)
    torch.testing.assert_close(exported.module()(x), layer(x))
