"""The convolution along one dimension, which is one over images with a single row."""

from typing import Any

from torch import Tensor

from torch_hebb.nn.conv import DilutedConv2d
from torch_hebb.nn.window import Window
from torch_hebb.plasticity.layout import Layout


class DilutedConv1d(DilutedConv2d):
    """A convolution over sequences. Its arguments are those of :class:`DilutedConv2d`.

    Shape:
        ``(..., in_channels, length)`` to ``(..., out_channels, new length)``. The weights are
        ``(out_channels, in_channels / groups, kernel_size)``.

    Example:
        >>> import torch
        >>> DilutedConv1d(2, 5, 3, dilution=0.5)(torch.rand(4, 2, 10)).shape
        torch.Size([4, 5, 8])
    """

    DIMS = 1

    def _window_for(self, *geometry: Any) -> Window:
        size, stride, padding, dilation, mode = geometry
        padding = padding if isinstance(padding, str) else _in_one_row(padding, 0)
        return Window(_in_one_row(size), _in_one_row(stride), padding, _in_one_row(dilation), mode)

    def layout_of(self, x: Tensor) -> Layout:
        if x.ndim < 2 or x.shape[-2] != self.in_channels:
            raise ValueError(
                f"expected an input of shape (..., {self.in_channels}, length), "
                f"got {tuple(x.shape)}"
            )
        layout = super().layout_of(x.unsqueeze(-2))
        return layout._replace(positions=layout.positions[1:])

    def potential(self, x: Tensor) -> Tensor:
        return super().potential(x.unsqueeze(-2)).squeeze(-3)

    def presynaptic(self, x: Tensor, *, gated: bool = False) -> Tensor:
        return super().presynaptic(x.unsqueeze(-2), gated=gated)

    def send_back(self, pre: Tensor, modulator: Tensor, weights: Tensor) -> Tensor:
        return super().send_back(pre.unsqueeze(-2), modulator.unsqueeze(-3), weights).squeeze(-2)


def _in_one_row(length: Any, height: int = 1) -> tuple[int, int]:
    """Return a height and a width for a number, or for a tuple of one as torch keeps it."""
    is_tuple = isinstance(length, tuple) and length[:-1] in ((), (height,)) and length
    return height, length[-1] if is_tuple else length
