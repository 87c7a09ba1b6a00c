import io

import pytest
import torch

from torch_hebb.plots import confusion_figure, filter_grid


def test_filters_are_tiled_in_order_and_scaled_one_by_one():
    weight = torch.zeros(3, 2, 1, 2)
    weight[0, 1, 0], weight[1, 0, 0] = torch.tensor([4, -2]), torch.tensor([-0.1, 0])
    grid = filter_grid(weight)[0, :: 512 // 7, :: 512 // 7]
    assert grid[1::2].tolist() == [[1, 1, 0.25, 1, 0, 0.5, 1], [1, 0.5, 0.5, 1, 1, 1, 1]]


def test_three_channels_are_shown_in_colour():
    grid = filter_grid(torch.tensor([1.0, 0, -1]).view(1, 3, 1, 1))
    assert grid[:, 255, 255].tolist() == [1, 0.5, 0]


def test_the_confusion_matrix_has_guesses_along_x():
    (axes,) = confusion_figure(torch.tensor([[5, 2], [0, 0]]), ["cat", "dog"]).axes
    assert {text.get_position(): text.get_text() for text in axes.texts} == {
        (0, 0): "5",
        (1, 0): "2",
    }
    assert axes.get_title() == "5 of 7 right"
    with pytest.raises(ValueError, match="each pair of 1 classes"):
        confusion_figure(torch.eye(2), ["cat"])


def test_a_name_that_the_font_cannot_draw_gives_way_to_its_index():
    figure = confusion_figure(torch.eye(3).long(), ["café", "猫", "кот"])
    figure.savefig(io.BytesIO())  # a missing letter would warn
    assert [each.get_text() for each in figure.axes[0].get_yticklabels()] == ["café", "#1", "кот"]
