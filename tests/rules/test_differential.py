import copy

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.rules import DifferentialHebbian, ErrorCorrecting, PlainHebbian

PRE = torch.tensor([[0.0, 1], [2, 1], [3, 0], [3, 4]])
POST = torch.tensor([[1.0], [2], [5], [3]])


def layer_with(rule, inputs=2, outputs=1, weight=0.0):
    layer = th.DilutedLinear(inputs, outputs, hebbian=rule, activation=nn.Identity(), seed=0)
    layer.weight.fill_(weight)
    return layer


def teach(layer, pre, post, size):
    for before, after in zip(pre.split(size), post.split(size), strict=True):
        layer.impose(before, after)
        layer.hebbian_update()


@pytest.mark.parametrize("size", [1, 3, 4])
@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (PlainHebbian(), [2 * 2 + 5 * 3 + 3 * 3, 1 + 2 + 3 * 4]),
        (PlainHebbian(lag=1), [5 * 2 + 3 * 3, 2 + 5]),
        (DifferentialHebbian(), [1 * 2 + 3 * 1, 3 * -1 - 2 * 4]),
        (DifferentialHebbian(lag=1), [3 * 2 - 2 * 1, -2 * -1]),
        (DifferentialHebbian(rate=0.5, lag=2), [-2, 0]),
    ],
)
def test_hand_calculation_however_the_stream_is_cut(rule, expected, size):
    layer = layer_with(rule)
    teach(layer, PRE, POST, size)
    assert layer.weight.tolist() == [expected]


def test_error_correcting_hand_calculation():
    layer = layer_with(ErrorCorrecting(rate=1.0, anneal=1.0), weight=1.0)
    layer.active_inputs.fill_(1)
    teach(layer, PRE, POST, 4)
    # Errors 3 − 2 and −2 − 0, on changes (2, 0) and (1, −1), at paces 1/2 and 2/5.
    torch.testing.assert_close(layer.weight, torch.tensor([[1 + 1 - 0.8, 1 + 0.8]]))


def test_decay_forgets_at_its_rate():
    layer = layer_with(DifferentialHebbian(rate=0.25, decay=2.0), weight=8.0)
    teach(layer, torch.ones(3, 2), torch.ones(3, 1), 1)
    assert layer.weight.tolist() == [[1, 1]]


@pytest.mark.parametrize("signal", ["changes", "levels"])
def test_error_correcting_gives_no_credit_to_a_bystander(signal):
    source, noise = torch.randn(2, 3000, generator=torch.Generator().manual_seed(0))
    pre, post = torch.stack([source, source + noise], dim=1), source.roll(1)[:, None]
    plain = layer_with(DifferentialHebbian(lag=1))
    correcting = layer_with(ErrorCorrecting(signal=signal, anneal=0.01))
    for layer in (plain, correcting):
        teach(layer, pre, post, 10)
    assert plain.weight[0, 1] > 0.8 * plain.weight[0, 0]
    torch.testing.assert_close(correcting.weight, torch.tensor([[1.0, 0]]), atol=0.05, rtol=0)


def test_further_dimensions_are_streams_side_by_side():
    pre, post = torch.randn(5, 3, 2), torch.randn(5, 3, 1)
    together, apart = (layer_with(DifferentialHebbian(lag=1)) for _ in range(2))
    teach(together, pre, post, 2)
    for stream in range(3):
        apart.reset_traces()
        teach(apart, pre[:, stream], post[:, stream], 5)
    torch.testing.assert_close(together.weight, apart.weight)
    with pytest.raises(ValueError, match="reset_traces"):
        teach(together, pre[:, 0], post[:, 0], 5)


def test_a_convolution_differences_frames_and_not_pixels():
    layer = th.DilutedConv2d(1, 2, 3, hebbian=DifferentialHebbian(), seed=0)
    before, frame = layer.weight.clone(), torch.randn(1, 1, 6, 6)
    layer(frame.expand(3, -1, -1, -1))
    th.reinforce(layer, 0.0)
    assert torch.equal(layer.weight, before)
    layer(-frame)
    th.reinforce(layer, 0.0)
    assert not torch.equal(layer.weight, before)


def test_the_stream_goes_on_from_a_state_dict():
    first, second = layer_with(DifferentialHebbian(lag=1)), layer_with(None)
    teach(first, PRE[:2], POST[:2], 2)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    teach(second, PRE[2:], POST[2:], 2)
    assert second.weight.tolist() == [[4, 2]]


@pytest.mark.parametrize(
    "arguments", [{"lag": -1}, {"decay": -1}, {"decay": 20}, {"signal": "both"}, {"anneal": -1}]
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        ErrorCorrecting(**arguments)
