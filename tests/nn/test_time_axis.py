"""Rules over time and rewards for each sequence agree on which dimension is time."""

import pytest
import torch

import torch_hebb as th
from torch_hebb.rules import DifferentialHebbian


def layer_with(**options):
    return th.DilutedLinear(4, 2, activation=th.Tanh(), seed=0, **options)


@pytest.mark.parametrize("steps", [3, 5])
def test_a_rule_over_time_follows_the_time_dimension(steps):
    x, signal = torch.randn(3, steps, 4), torch.randn(3)
    expected = layer_with().weight.clone()
    for sequence, value in zip(x, signal, strict=True):
        y = torch.tanh(sequence @ layer_with().weight.T)
        expected += value * y.diff(dim=0).T @ sequence.diff(dim=0)
    for time_dim, inputs in [(1, x), (0, x.transpose(0, 1))]:
        layer = layer_with(hebbian=DifferentialHebbian(), time_dim=time_dim)
        layer(inputs)
        th.modulate(layer, signal)
        torch.testing.assert_close(layer.weight.data, expected)


def test_a_reward_for_each_sequence_or_step_is_matched_in_either_order():
    x = torch.randn(3, 3, 4)
    for reward in (torch.rand(3), torch.rand(3, 3)):
        batch_first, time_first, flat = layer_with(time_dim=1), layer_with(time_dim=0), layer_with()
        batch_first(x), time_first(x.transpose(0, 1)), flat(x.flatten(0, 1))
        th.reinforce(batch_first, reward)
        th.reinforce(time_first, reward.t())
        th.reinforce(flat, reward.view(3, -1).expand(3, 3).flatten())
        for layer in (batch_first, time_first):
            torch.testing.assert_close(layer.weight, flat.weight)


@pytest.mark.parametrize("options", [{}, {"hebbian": DifferentialHebbian()}])
def test_a_guess_between_two_equal_dimensions_is_reported(options):
    layer = layer_with(**options)
    layer(torch.randn(3, 3, 4))
    with pytest.warns(UserWarning, match="time_dim"):
        th.reinforce(layer, torch.rand(3))


def test_a_bad_time_dimension_is_refused():
    with pytest.raises(ValueError, match="time_dim must be"):
        layer_with(time_dim=2)
    with pytest.raises(ValueError, match=r"\(batch, time"):
        layer_with(time_dim=1)(torch.ones(5, 4))
