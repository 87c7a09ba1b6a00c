import pytest
import torch

import torch_hebb as th


def test_a_plain_colour_keeps_the_rest_of_its_brightness_and_hue():
    image = torch.tensor([0.9, 0.6, 0.6]).view(3, 1, 1).expand(3, 4, 5)
    filtered = th.CenterSurround(surround=0.5, color=2.0, gain=10.0)(image)
    torch.testing.assert_close(filtered, torch.tensor([3.0, 0, 0]).view(3, 1, 1).expand(3, 4, 5))


def test_neighbouring_pixels_become_less_correlated():
    images = torch.randn(8, 1, 32, 32).cumsum(2).cumsum(3) / 100 + 0.5

    def correlation(x):
        return torch.stack([x[..., 1:].flatten(), x[..., :-1].flatten()]).corrcoef()[0, 1]

    assert correlation(th.CenterSurround()(images)) < correlation(images) - 0.1


@pytest.mark.parametrize("images", [torch.rand(4, 4), torch.ones(1, 4, 4, dtype=torch.uint8)])
def test_what_is_not_an_image_in_the_unit_range_is_refused(images):
    with pytest.raises(ValueError, match=r"floating-point images in \[0, 1\]"):
        th.CenterSurround()(images)
