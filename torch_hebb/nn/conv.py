"""The convolutional layer."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_hebb.nn.arguments import Bounds, Device, Reduction
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import PUNISHMENT_RULE, REWARD_RULE
from torch_hebb.nn.wiring import Wiring
from torch_hebb.rules.base import Rule

Pair = int | tuple[int, int]


class DilutedConv2d(PlasticLayer):
    """A convolution whose shared synapses learn by the mean change over the positions."""

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Pair,
        *,
        stride: Pair = 1,
        padding: Pair = 0,
        dilation: Pair = 1,
        groups: int = 1,
        dilution: float = 0.0,
        mask: Tensor | None = None,
        plastic: bool | Tensor | None = None,
        cost: Tensor | None = None,
        threshold: float | Tensor = 0.0,
        activation: nn.Module | None = None,
        hebbian: Rule | None = REWARD_RULE,
        anti_hebbian: Rule | None = PUNISHMENT_RULE,
        active_inputs: float | Tensor | None = None,
        noise: float = 0.0,
        bounds: Bounds = None,
        reduction: Reduction = "sum",
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.in_channels, self.out_channels, self.groups = in_channels, out_channels, groups
        self.kernel_size, self.stride = _pair(kernel_size), _pair(stride)
        self.padding, self.dilation = _pair(padding), _pair(dilation)
        shape = (out_channels, in_channels // groups, *self.kernel_size)
        super().__init__(
            Wiring(
                shape=shape, dilution=dilution, mask=mask, plastic=plastic, cost=cost, sparse=False
            ),
            threshold=threshold,
            activation=activation,
            hebbian=hebbian,
            anti_hebbian=anti_hebbian,
            active_inputs=active_inputs,
            noise=noise,
            bounds=bounds,
            reduction=reduction,
            seed=seed,
            device=device,
            dtype=dtype,
        )

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x).movedim(-1, -3)

    def _batch_shape(self, x: Tensor) -> torch.Size:
        if x.ndim < 3 or x.shape[-3] != self.in_channels:
            raise ValueError(
                f"expected an input of shape (..., {self.in_channels}, height, width), got {tuple(x.shape)}"
            )
        return x.shape[:-3]

    def _potential(self, x: Tensor) -> Tensor:
        images, weight = x.reshape(-1, *x.shape[-3:]), self.synapses.conducting()
        maps = F.conv2d(images, weight, None, self.stride, self.padding, self.dilation, self.groups)
        return maps.reshape(*x.shape[:-3], *maps.shape[1:]).movedim(-3, -1)

    def _presynaptic(self, x: Tensor) -> Tensor:
        images = x.reshape(-1, *x.shape[-3:])
        return F.unfold(
            images, self.kernel_size, self.dilation, self.padding, self.stride
        ).mT.flatten(0, 1)


def _pair(value: Pair) -> tuple[int, int]:
    return (value, value) if isinstance(value, int) else value
