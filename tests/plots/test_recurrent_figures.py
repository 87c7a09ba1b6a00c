"""The figures of a recurrent network show the numbers that they are given."""

import numpy as np
import pytest
import torch

from torch_hebb.plots import recurrent


def test_neurons_are_sorted_by_their_peak():
    figure = recurrent.rates_figure(torch.eye(3)[:, [2, 0, 1]], torch.ones(3, 1), dt=0.5)
    image = figure.axes[1].images[0]
    assert np.array_equal(image.get_array(), np.eye(3))
    assert image.get_extent()[1] == 1.5


def test_trajectories_keep_distances_in_a_plane_and_leave_out_padding():
    rates = torch.zeros(2, 3, 5)
    rates[0, 1:, 0], rates[1, 1, 3], rates[1, 2] = 3, 4, 99
    figure = recurrent.trajectories_figure(rates, torch.tensor([0, 1]), torch.tensor([3, 2]))
    _, first_end, second, second_end = (line.get_xydata() for line in figure.axes[0].lines)
    assert len(second) == 2
    assert np.linalg.norm(first_end - second_end) == pytest.approx(5)


def test_the_psychometric_curve_counts_choices():
    evidence = torch.tensor([-1, -1, torch.nan, 2, 2, 2, 2])
    figure = recurrent.psychometric_figure(evidence, torch.tensor([0, 0, 1, 1, 1, 0, 1]))
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[-1, 0], [2, 0.75]]
    graded = torch.linspace(-1, 1, 100)
    pooled = recurrent.psychometric_figure(graded, graded > 0).axes[0].lines[0]
    assert pooled.get_ydata().tolist() == [0] * 5 + [1] * 5


def test_the_spectrum_of_a_rotation():
    figure = recurrent.spectrum_figure(torch.tensor([[0.0, -2], [2, 0]]).to_sparse(), torch.eye(2))
    np.testing.assert_allclose(figure.axes[0].lines[1].get_xydata(), [[0, 2], [0, -2]])


@pytest.mark.parametrize(
    ("draw", "arguments", "message"),
    [
        (recurrent.rates_figure, [torch.ones(1, 4, 3)], r"\(time, neurons\)"),
        (recurrent.rates_figure, [torch.ones(4, 3), torch.ones(5, 1)], "5 steps"),
        (recurrent.trajectories_figure, [torch.ones(2, 4, 3), torch.ones(3)], "each of 2 trials"),
        (recurrent.psychometric_figure, [torch.tensor([torch.nan]), torch.ones(1)], "no trial"),
        (recurrent.spectrum_figure, [torch.ones(2, 3)], "square"),
    ],
)
def test_bad_shapes_are_refused(draw, arguments, message):
    with pytest.raises(ValueError, match=message):
        draw(*arguments)
