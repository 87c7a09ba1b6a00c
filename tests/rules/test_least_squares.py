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


def read_out(inputs, outputs, ridge=2.0, forgetting=1.0, **options):
    rule = RecursiveLeastSquares(ridge=ridge, forgetting=forgetting)
    layer = th.DilutedLinear(inputs, outputs, activation=nn.Identity(), hebbian=rule, **options)
    layer.weight.zero_()
    return layer.double()


def regression(x, y, weights=1.0, ridge=2.0):
    design = nn.functional.pad(x, (0, 1), value=-1)
    weighted = design.T * weights
    return torch.linalg.solve(weighted @ design + ridge * torch.eye(len(weighted)), weighted @ y).T


def learnt(layer):
    return torch.cat([layer.weight_matrix().to_dense(), layer.threshold[:, None]], 1)


@pytest.mark.parametrize("wiring", ["mask", "plastic", "sparse"])
def test_each_neuron_regresses_on_its_own_synapses(wiring):
    x, y = torch.randn(60, 4).double() + 1, torch.randn(60, 3).double()
    mask = torch.tensor([[1, 1, 0, 0], [0, 1, 1, 1], [1, 1, 0, 0]]).bool()
    options = {"mask": mask, "sparse": True} if wiring == "sparse" else {wiring: mask}
    layer = read_out(4, 3, **options)
    for inputs, targets in zip(x.split(25), y.split(25), strict=True):
        th.modulate(layer, targets - layer(inputs))
        layer, stored = read_out(4, 3, **options), layer.state_dict()
        layer.load_state_dict(stored)
    for row, own, target in zip(learnt(layer), mask, y.T, strict=True):
        found = torch.cat([row[:4][own], row[4:]])
        torch.testing.assert_close(found, regression(x[:, own], target[:, None])[0])


def test_a_synapse_that_stops_learning_leaves_the_correlations_of_the_others():
    x, layer = torch.randn(40, 3).double() + 1, read_out(3, 1)
    th.modulate(layer, layer(x[:30]) * 0)
    layer.plastic = torch.tensor([[True, False, True]])
    y = torch.randn(40, 1).double().index_fill(0, torch.arange(30), 0)
    th.modulate(layer, y[30:] - layer(x[30:]))
    torch.testing.assert_close(learnt(layer)[:, [0, 2, 3]], regression(x[:, [0, 2]], y))


@pytest.mark.parametrize("batch_size", [1, 7, 100])
def test_forgetting_weighs_each_sample_by_its_age(batch_size):
    x, y = torch.randn(100, 3).double(), torch.randn(100, 2).double()
    layer = read_out(3, 2, ridge=1e-6, forgetting=0.9)
    for inputs, targets in zip(x.split(batch_size), y.split(batch_size), strict=True):
        th.modulate(layer, targets - layer(inputs))
    expected = regression(x, y, 0.9 ** torch.arange(99, -1, -1).double(), ridge=0)
    torch.testing.assert_close(learnt(layer), expected, atol=1e-5, rtol=0)


def test_forgetting_stays_bounded_while_an_input_is_silent():
    layer = read_out(2, 1, ridge=0.01, forgetting=0.5).float()
    for x in torch.randn(200, 1, 2) * torch.tensor([1, 0]):
        th.modulate(layer, 3 * x[:, :1] - layer(x))
    assert layer.states["hebbian"]["root"].square().sum(1).max() <= 200.1
    assert layer.weight[0].tolist() == pytest.approx([3, 0], abs=0.01)


@pytest.mark.parametrize("forgetting", [0, 1.1])
def test_a_forgetting_factor_out_of_range_is_refused(forgetting):
    with pytest.raises(ValueError, match="forgetting must be above 0 and at most 1"):
        RecursiveLeastSquares(forgetting=forgetting)


@pytest.mark.parametrize("wrapper", [th.Feedback, th.Perturbation])
@pytest.mark.parametrize("forgetting", [1, 0.99])
def test_a_wrapper_teaches_it_without_the_washout_and_the_padding(wrapper, forgetting):
    x, y, lengths = torch.randn(2, 30, 1).double(), torch.randn(2, 30, 1).double(), [30, 20]
    reservoir = th.DilutedRNN(1, 5, dt=1, tau=(1, 3), plastic=False, seed=0).double()
    model = wrapper(nn.Sequential(reservoir, read_out(5, 1, forgetting=forgetting)))
    weights = torch.rand(2, 30).index_fill(1, torch.arange(5), 0).double()
    model(x, lengths=lengths)
    model.teach(y)
    model.weigh(weights)
    th.reinforce(model, 1)
    weights[1, 20:] = 0
    weights *= forgetting ** torch.arange(29, -1, -1)
    rates = reservoir(x).flatten(0, 1)
    expected = regression(rates, y.flatten(0, 1), weights.flatten(), 2 * forgetting**25)
    torch.testing.assert_close(learnt(model[1]), expected, atol=1e-5, rtol=0)


def test_without_a_teacher_a_wrapper_passes_the_error_on_and_refuses_a_reward():
    x, y = torch.randn(20, 3).double(), torch.randn(20, 2).double()
    model = th.Feedback(nn.Sequential(read_out(3, 2)))
    th.modulate(model, y - model(x))
    torch.testing.assert_close(learnt(model[0]), regression(x, y))
    model(x)
    with pytest.raises(RuntimeError, match="teach"):
        th.reinforce(model, 1)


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


def correlated():
    series = mackey_glass(700)[:, None] - 1
    rnn = th.DilutedRNN(1, 50, dt=1, tau=(1, 10), spectral_radius=0.5, input_gain=0.3, seed=0)
    return rnn.double()(series[None, :-10])[0, 90:], series[100:].double()


@pytest.mark.parametrize("batch_size", [1, 600])
@pytest.mark.parametrize(
    ("dtype", "ridge", "tolerance"), [(torch.float64, 1e-10, 1e-7), (torch.float32, 1e-6, 2e-3)]
)
def test_it_is_ridge_regression_at_small_penalties(dtype, ridge, tolerance, batch_size):
    (x, y), layer = correlated(), read_out(50, 1, ridge=ridge).to(dtype)
    for inputs, targets in zip(x.split(batch_size), y.split(batch_size), strict=True):
        th.modulate(layer, targets - layer(inputs))
    design = nn.functional.pad(x, (0, 1), value=-1)
    penalty = ridge**0.5 * torch.eye(51).double()
    exact = torch.linalg.lstsq(torch.cat([design, penalty]), torch.cat([y, y.new_zeros(51, 1)]))
    assert (layer(x) - design @ exact.solution).abs().max() < tolerance


def test_a_penalty_that_rounding_would_outweigh_is_refused():
    (x, y), layer = correlated(), read_out(50, 1, ridge=1e-10).float()
    with pytest.raises(ValueError, match=r"too small.*double\(\)"):
        th.modulate(layer, y - layer(x))
    assert not layer.weight.any()
