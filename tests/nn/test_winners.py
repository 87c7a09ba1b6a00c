import pytest
import torch

import torch_hebb as th
from torch_hebb.nn import winners


def by_stable_sort(drive, k, above):
    best = drive.argsort(dim=-1, descending=True, stable=True)[..., :k]
    states = torch.zeros_like(drive).scatter_(-1, best, 1)
    return states if above is None else states * (drive > above)


def drives(kind, width):
    drive = torch.randn(2, width, 600).mT
    if kind != "distinct":
        drive = drive.round()  # with zeros of both signs
        drive[0, 0] = 0
    if kind == "not finite":
        drive[0, 1], drive[0, 2, 1:], drive[0, 3, 1] = torch.inf, -torch.inf, torch.nan
        drive[0, 4, 1:] = -torch.tensor(torch.nan)
    return drive


@pytest.mark.parametrize("kind", ["distinct", "tied", "not finite"])
@pytest.mark.parametrize("above", [None, -0.5, 0.0, 1.5])
@pytest.mark.parametrize(("k", "width"), [(1, 40), (2, 3), (5, 5), (6, 70), (20, 70)])
def test_winners_depend_on_neither_the_path_nor_the_batch(k, width, above, kind):
    activation, drive = th.KWinners(k, above=above), drives(kind, width)
    expected = by_stable_sort(drive, k, above)
    with th.use_compiled(True):
        assert winners.can_compile(drive, k) == (1 < k < 20)
        assert torch.equal(activation(drive), expected)
    with th.use_compiled(False):
        assert torch.equal(activation(drive), expected)
    for row in range(6):
        assert torch.equal(activation(drive[0, row]), expected[0, row])
    assert torch.equal(activation(drive.double()), expected.double())
    assert torch.equal(torch.vmap(activation)(drive[0, :6]), expected[0, :6])


def test_a_tie_goes_to_the_first_neurons():
    assert th.KWinners(2)(torch.tensor([0.0, 1, 0, 0, 0])).tolist() == [1, 1, 0, 0, 0]


def test_a_blank_image_has_the_same_winners_in_any_batch():
    conv = th.DilutedConv2d(1, 32, 5, activation=th.KWinners(4), seed=0).eval()
    blank = torch.zeros(2, 1, 28, 28)
    assert torch.equal(conv(blank)[0], conv(blank[:1])[0])
