"""Recursive least squares is ridge regression, however the samples are batched."""

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.data.tasks import mackey_glass
from torch_hebb.rules.least_squares import RecursiveLeastSquares


@pytest.mark.parametrize("batch_size", [1, 7, 100])
def test_it_gives_the_weights_of_ridge_regression(batch_size):
    x, y = torch.randn(100, 3).double() + 1, torch.randn(100, 2).double()
    rule = RecursiveLeastSquares(ridge=2.0)
    layer = th.DilutedLinear(3, 2, activation=nn.Identity(), hebbian=rule).double()
    layer.weight.zero_()
    for inputs, targets in zip(x.split(batch_size), y.split(batch_size), strict=True):
        th.modulate(layer, targets - layer(inputs))
    design = nn.functional.pad(x, (0, 1), value=-1)
    expected = torch.linalg.solve(design.T @ design + 2 * torch.eye(4), design.T @ y).T
    torch.testing.assert_close(torch.cat([layer.weight, layer.threshold[:, None]], 1), expected)


def test_a_reservoir_predicts_what_its_input_alone_cannot():
    series = 4 * mackey_glass(1500)[:, None] - 4
    rnn = th.DilutedRNN(1, 60, dt=1, tau=(1, 10), spectral_radius=0.9, input_gain=1, plastic=False)
    errors = []
    for x in rnn(series[None])[0], series:
        rule = RecursiveLeastSquares()
        layer = th.DilutedLinear(x.shape[1], 1, activation=nn.Identity(), hebbian=rule)
        for t in range(100, 1000, 2):
            th.modulate(layer, series[t + 10] - layer(x[t]))
        errors.append((layer(x[1000:-10]) - series[1010:]).square().mean().sqrt())
    assert errors[0] < 0.1 * errors[1]
