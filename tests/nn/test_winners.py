import pytest
import torch

import torch_hebb as th
from torch_hebb.kernels import use_compiled
from torch_hebb.nn import winners

pytest.importorskip("numba")


@pytest.mark.parametrize("above", [None, -0.5, 0.0, 1.5])
@pytest.mark.parametrize(("k", "width"), [(2, 3), (5, 5), (6, 70)])
def test_the_compiled_loop_equals_topk(k, width, above):
    drive = torch.randn(2, width, 600).mT
    with use_compiled(True):
        assert winners.compiled_serves(drive, k)
        compiled = th.KWinners(k, above=above)(drive)
    with use_compiled(False):
        assert torch.equal(compiled, th.KWinners(k, above=above)(drive))


@pytest.mark.parametrize("above", [None, 0.0])
def test_ties_go_to_the_first_neuron(above):
    drive = torch.randint(-2, 3, (1024, 9)) * torch.tensor([1.0, -1.0])[torch.randint(2, (1024, 9))]
    drive[0] = 0
    best = drive.argsort(descending=True, stable=True)[:, :3]
    expected = torch.zeros_like(drive).scatter_(1, best, 1)
    assert torch.equal(
        winners.compiled(drive, 3, above), expected if above is None else expected * (drive > above)
    )
