"""The convolution along one dimension, which is one over images with a single row."""

from typing import Any

from torch import Tensor

from torch_hebb.nn.conv import DilutedConv2d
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

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int,
        *,
        stride: int = 1,
        padding: int | str = 0,
        dilation: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(
            in_channels,
            out_channels,
            (1, kernel_size),
            stride=(1, stride),
            padding=padding if isinstance(padding, str) else (0, padding),
            dilation=(1, dilation),
            **options,
        )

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
