"""The geometry of a convolution: which pixels each position sees."""

from collections.abc import Sequence
from typing import Literal, get_args

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hebb._checks import check_count

Pair = int | tuple[int, int]
PaddingMode = Literal["zeros", "reflect", "replicate", "circular"]


class Window:
    """A window that slides over images, with the arguments of ``nn.Conv2d``."""

    def __init__(
        self, size: Pair, stride: Pair, padding: Pair | str, dilation: Pair, mode: PaddingMode
    ) -> None:
        if mode not in get_args(PaddingMode):
            raise ValueError(f"padding_mode must be one of {get_args(PaddingMode)}, got {mode!r}")
        self.size, self.stride = _pair("kernel_size", size), _pair("stride", stride)
        self.dilation, self.mode = _pair("dilation", dilation), mode
        self.padding = padding if isinstance(padding, str) else _pair("padding", padding, least=0)
        self._span = [(k - 1) * d + 1 for k, d in zip(self.size, self.dilation, strict=True)]
        self._margins = self._total_margins()

    def _total_margins(self) -> list[int]:
        """Return the pixels added to the height and to the width, on both sides together."""
        if not isinstance(self.padding, str):
            return [2 * side for side in self.padding]
        if self.padding == "valid":
            return [0, 0]
        if self.padding != "same":
            raise ValueError(f"padding must be a size, 'same' or 'valid', got {self.padding!r}")
        if self.stride != (1, 1):
            raise ValueError(f"padding='same' needs stride 1, got {self.stride}; give a size")
        return [span - 1 for span in self._span]

    def check_fit(self, x: Tensor) -> None:
        """Refuse images that are smaller than the window."""
        height, width = [span - pad for span, pad in zip(self._span, self._margins, strict=True)]
        if x.shape[-2] < height or x.shape[-1] < width:
            raise ValueError(
                f"expected images of at least {height}×{width} pixels for this kernel, got "
                f"{x.shape[-2]}×{x.shape[-1]}; add padding or use a smaller kernel"
            )

    def pad(self, x: Tensor) -> Tensor:
        """Return the padded images, with one leading dimension."""
        images = x.unsqueeze(0).flatten(0, -4)
        rows, columns = self._margins
        if not (rows or columns):
            return images
        sides = columns // 2, columns - columns // 2, rows // 2, rows - rows // 2
        return F.pad(images, sides, "constant" if self.mode == "zeros" else self.mode)

    def prepare(self, x: Tensor) -> tuple[Tensor, tuple[int, int]]:
        """Return images with one leading dimension, and the padding left for torch to add."""
        rows, columns = self._margins
        if self.mode == "zeros" and rows % 2 == columns % 2 == 0:
            return x.unsqueeze(0).flatten(0, -4), (rows // 2, columns // 2)
        return self.pad(x), (0, 0)

    def unpad(self, padded: Tensor, size: Sequence[int]) -> Tensor:
        """Add each value of padded images to the pixel that it was copied from, if there is one."""
        pixels = torch.arange(1, size[0] * size[1] + 1, device=padded.device, dtype=torch.float32)
        sources = self.pad(pixels.view(1, *size)).flatten().long()  # 0 where a zero was padded
        sums = padded.new_zeros(*padded.shape[:2], len(pixels) + 1)
        return sums.index_add_(2, sources, padded.flatten(2))[..., 1:].unflatten(2, tuple(size))

    def output_size(self, images: Tensor) -> list[int]:
        """Return the number of positions down and across."""
        sides = zip(images.shape[-2:], self._margins, self._span, self.stride, strict=True)
        return [(side + margin - span) // stride + 1 for side, margin, span, stride in sides]

    def patches(self, x: Tensor) -> Tensor:
        """Return ``(images, rows, columns, values of a patch)``, ordered like a flat filter."""
        # Views and one copy: F.unfold would need a second copy to put the positions first.
        views = self.pad(x).unfold(2, self._span[0], self.stride[0])
        views = views.unfold(3, self._span[1], self.stride[1])
        return views[..., :: self.dilation[0], :: self.dilation[1]].movedim(1, 3).flatten(3)

    def __str__(self) -> str:
        unusual = {
            "stride": self.stride != (1, 1) and self.stride,
            "padding": any(self._margins) and self.padding,
            "dilation": self.dilation != (1, 1) and self.dilation,
            "padding_mode": self.mode != "zeros" and self.mode,
        }
        settings = {"kernel_size": self.size, **unusual}
        return ", ".join(f"{name}={value!r}" for name, value in settings.items() if value)


def _pair(name: str, value: Pair, least: int = 1) -> tuple[int, int]:
    sides = tuple(value) if isinstance(value, Sequence) else (value, value)
    if len(sides) != 2:
        raise ValueError(f"{name} must be a whole number or a pair of them, got {value!r}")
    return check_count(name, sides[0], least=least), check_count(name, sides[1], least=least)
