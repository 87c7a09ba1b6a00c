"""A fixed first stage for images, which removes most of the correlation between pixels."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_hebb._checks import check_number


class CenterSurround(nn.Module):
    """Subtract from each pixel most of the mean of its 3×3 neighbourhood, as the retina does.

    Neighbouring pixels of a photograph are nearly equal, and so are its colour channels. A Hebbian
    change is then dominated by brightness, and learns edges and hues slowly. This filter roughly
    whitens such images. It has no weights and reads no statistics of the data.

    Args:
        surround: The share of the neighbourhood's mean that is subtracted.
        color: Multiplies each channel's difference from the mean over the channels.
        gain: Multiplies the result. The default turns photographs in [0, 1] into values of order
            one, with 0 for a plain mid-grey.

    Shape:
        ``(batch, channels, height, width)`` or ``(channels, height, width)``, which is kept.

    Example:
        >>> edge = torch.tensor([[[0.0, 0.0, 1.0, 1.0]]])
        >>> CenterSurround(surround=1.0, gain=3.0)(edge).round()
        tensor([[[ 0., -1.,  1.,  0.]]])
    """

    def __init__(self, surround: float = 0.85, color: float = 3.0, gain: float = 12.0) -> None:
        super().__init__()
        self.surround = check_number("surround", surround, 0, 1)
        self.color = check_number("color", color, 0)
        self.gain = check_number("gain", gain, 0)

    def forward(self, images: Tensor) -> Tensor:
        if images.ndim not in (3, 4) or not images.is_floating_point():
            raise ValueError(
                "expected floating-point images in [0, 1], of shape (batch, channels, height, "
                f"width), got {images.dtype} of shape {tuple(images.shape)}"
            )
        x = torch.lerp(images.mean(-3, keepdim=True), images, self.color) - 0.5
        neighbourhood = F.avg_pool2d(x, 3, stride=1, padding=1, count_include_pad=False)
        return self.gain * x.sub(neighbourhood, alpha=self.surround)

    def extra_repr(self) -> str:
        return f"surround={self.surround}, color={self.color}, gain={self.gain}"
