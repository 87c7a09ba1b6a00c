"""Random flips and shifts of a batch of images."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hebb._checks import check_count


@dataclass(frozen=True)
class Augmentation:
    """Mirrors and moves each image of a batch as its own random integer says.

    torchvision's random transforms draw once for a whole batch, and from the global generator,
    which would tie an image's fate to its batch and to the process that loads it.

    Args:
        flip: Whether to mirror half of the images from left to right.
        shift: The largest displacement along each axis, in pixels. The border is reflected.
    """

    flip: bool = False
    shift: int = 0

    def __post_init__(self) -> None:
        check_count("shift", self.shift, least=0)

    def check(self, height: int, width: int) -> None:
        """Refuse images that are too small for the shift."""
        if self.shift >= min(height, width):
            raise ValueError(
                f"shift must be smaller than the images, which are {height}×{width} pixels, got "
                f"{self.shift}"
            )

    def __call__(self, images: Tensor, draws: Tensor) -> Tensor:
        """Transform ``(samples, channels, height, width)`` images, given one integer for each."""
        from torchvision.transforms.v2 import functional as F  # seconds that most runs can spare

        if self.flip:
            mirrored = draws % 2 == 1
            images = images.index_put((mirrored,), F.horizontal_flip(images[mirrored]))
        if not (self.shift and len(images)):
            return images
        padded, span = F.pad(images, [self.shift], padding_mode="reflect"), 2 * self.shift + 1
        crops = padded.unfold(2, images.shape[2], 1).unfold(3, images.shape[3], 1)  # as views
        return crops[torch.arange(len(images)), :, draws // 2 % span, draws // (2 * span) % span]
