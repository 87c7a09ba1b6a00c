"""The convolutional layer."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.grad import conv2d_weight

from torch_hebb._checks import check_count
from torch_hebb.nn.arguments import Bounds, Device, Excitatory, Reduction
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import PUNISHMENT_RULE, REWARD_RULE
from torch_hebb.nn.window import PaddingMode, Pair, Window
from torch_hebb.plasticity.layout import Layout
from torch_hebb.rules.base import Rule
from torch_hebb.synapses import bitwise
from torch_hebb.synapses.base import Synapses
from torch_hebb.synapses.dense import DenseSynapses
from torch_hebb.synapses.wiring import Wiring


@dataclass(eq=False)
class SharedSynapses(DenseSynapses):
    """The synapses of a convolution, which also take whole images in the place of patches."""

    window: Window | None = None
    keeps_format: bool = False

    def outer(self, post: Tensor, pre: Tensor) -> Tensor:
        if pre.ndim == 2 or (window := self.window) is None:
            return super().outer(post, pre)
        maps = post.view(len(pre), *window.output_size(pre), -1).movedim(-1, 1)
        images, padding = window.prepare(pre)
        geometry = window.stride, padding, window.dilation, self.groups
        if self.keeps_format and images.is_contiguous():
            maps = maps.contiguous()
        else:
            images = images.to(memory_format=torch.channels_last)  # as the maps are
        product = conv2d_weight(images, (*self.weight.shape[:2], *window.size), maps, *geometry)
        return product.contiguous().view(self.weight.shape)


class DilutedConv2d(PlasticLayer):
    """A convolution whose shared synapses learn by local rules.

    A rule sees each position of each image as one sample, with the patch as its input. A shared
    weight changes by the mean over the positions, so a rate means the same at every image size.
    Under a three-factor rule it takes their sum, as the gradient does. The activation sees the
    channels along the last dimension, so :class:`KWinners` picks winners at each position.

    Args:
        in_channels: The number of channels of the input.
        out_channels: The number of filters.
        kernel_size: The size of a filter. It means what it does in ``nn.Conv2d``, and so do
            ``stride``, ``padding``, ``dilation``, ``groups`` and ``padding_mode``.
        patch_transform: A module for each flattened patch of each group, before the synapses and
            the rules see it. ``nn.LayerNorm(n, elementwise_affine=False)`` removes its brightness
            and contrast, so that filters compete on shape.
        mask: Which synapses exist. Like ``plastic`` and ``cost``, it has the shape of ``weight``:
            ``(out_channels, in_channels / groups, *kernel_size)``.
        excitatory: The share of the input channels that are excitatory, or one bool for each.

    :class:`DilutedLinear` explains the other arguments.

    Shape:
        ``(..., in_channels, height, width)`` to ``(..., out_channels, new height, new width)``.

    Example:
        >>> import torch_hebb as th
        >>> layer = DilutedConv2d(
        ...     1, 8, 3, padding="same", activation=th.KWinners(2), hebbian=th.rules.Instar()
        ... )
        >>> layer(torch.rand(1, 2, 3)).sum(0)
        tensor([[2., 2., 2.],
                [2., 2., 2.]])
        >>> layer.hebbian_update()
    """

    kernel_size: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...] | str
    dilation: tuple[int, ...]
    padding_mode: PaddingMode
    _window: Window

    DIMS: ClassVar[int] = 2
    STRUCTURE = PlasticLayer.STRUCTURE | {
        *("in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation"),
        "padding_mode",
    }

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Pair,
        *,
        stride: Pair = 1,
        padding: Pair | str = 0,
        dilation: Pair = 1,
        groups: int = 1,
        padding_mode: PaddingMode = "zeros",
        patch_transform: nn.Module | None = None,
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
        excitatory: Excitatory = None,
        bounds: Bounds = None,
        reduction: Reduction = "sum",
        time_dim: int | None = None,
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.in_channels = check_count("in_channels", in_channels)
        self.out_channels = check_count("out_channels", out_channels)
        self.groups = check_count("groups", groups)
        if in_channels % groups or out_channels % groups:
            raise ValueError(
                f"groups must divide both in_channels, {in_channels}, and out_channels, "
                f"{out_channels}, got {groups}"
            )
        if not isinstance(patch_transform, nn.Module | None):
            raise TypeError(f"patch_transform must be an nn.Module, got {patch_transform!r}")
        self._set_window(kernel_size, stride, padding, dilation, padding_mode)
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
            excitatory=excitatory,
            bounds=bounds,
            reduction=reduction,
            time_dim=time_dim,
            seed=seed,
            device=device,
            dtype=dtype,
        )
        self.patch_transform = patch_transform

    def _set_window(self, *geometry: Any) -> None:
        """Make the window, and the attributes that torch's convolution has."""
        window, own = self._window_for(*geometry), slice(-self.DIMS, None)
        vars(self).update(
            _window=window,
            kernel_size=window.size[own],
            stride=window.stride[own],
            padding=window.padding if isinstance(window.padding, str) else window.padding[own],
            dilation=window.dilation[own],
            padding_mode=window.mode,
        )

    def _window_for(self, *geometry: Any) -> Window:
        return Window(*geometry)

    @property
    def synapses(self) -> Synapses:
        return self._view(SharedSynapses, self.mask, self.groups, self._window, self.converted)

    def options(self) -> set[str]:
        used = {"groups": self.groups > 1, "patch_transform": self.patch_transform is not None}
        return super().options() | {name for name, value in used.items() if value}

    def forward(self, x: Tensor) -> Tensor:
        """Return the states in channels-last memory. Use ``flatten``, not ``view``, on them."""
        return super().forward(x).movedim(-1, -1 - self.DIMS)

    def impose(self, pre: Tensor, post: Tensor) -> None:
        """Remember a batch whose states a teacher set. ``post`` is shaped like the output."""
        if post.ndim <= self.DIMS or post.shape[-1 - self.DIMS] != self.out_channels:
            raise ValueError(
                f"post must have shape (..., {self.out_channels}, height, width), like the "
                f"output, got {tuple(post.shape)}"
            )
        super().impose(pre, post.movedim(-1 - self.DIMS, -1))

    def layout_of(self, x: Tensor) -> Layout:
        if x.ndim < 3 or x.shape[-3] != self.in_channels:
            raise ValueError(
                f"expected an input of shape (..., {self.in_channels}, height, width), "
                f"got {tuple(x.shape)}"
            )
        self._window.check_fit(x)
        return Layout(x.shape[:-3], tuple(self._window.output_size(x)), self.time_dim)

    def potential(self, x: Tensor) -> Tensor:
        weight = self._filters(self.tensor("weight"), x)
        if self.patch_transform is None:
            images, padding = self._window.prepare(x)
            # The maps take this format from the weights. Convolutions and pooling are faster in it.
            # But a model of torch's layers may rely on their format, and vmap knows no other.
            if not (self.converted or bitwise.is_wrapped(weight)):
                weight = weight.to(memory_format=torch.channels_last)
            stride, dilation = self._window.stride, self._window.dilation
            maps = F.conv2d(images, weight, None, stride, padding, dilation, self.groups)
            return maps.reshape(*x.shape[:-3], *maps.shape[1:]).movedim(-3, -1)
        # A patch is one pixel under a 1×1 filter. Each row of them goes in as an image of its own,
        # since torch keeps its fastest CPU convolution for long batches.
        patches = self._patches(x)
        rows = patches.flatten(0, 1).unsqueeze(1).movedim(-1, 1)
        maps = F.conv2d(rows, weight.flatten(1)[..., None, None], groups=self.groups)
        return maps.movedim(1, -1).reshape(*x.shape[:-3], *patches.shape[1:3], self.out_channels)

    def presynaptic(self, x: Tensor, *, gated: bool = False) -> Tensor:
        if gated and self.patch_transform is None:
            return x.unsqueeze(0).flatten(0, -4)
        return self._patches(x).flatten(0, 2)

    def check_feedback(self) -> None:
        """Refuse a layer through which feedback cannot pass down to its input."""
        if self.patch_transform is not None:
            raise ValueError(
                f"feedback cannot pass back through the patch_transform of {self.label}; make it "
                "the first layer that learns, or normalize in a module of its own"
            )

    def send_back(self, pre: Tensor, modulator: Tensor, weights: Tensor) -> Tensor:
        self.check_feedback()
        x, weight = pre, self._filters(weights, modulator)
        maps = modulator.unsqueeze(0).flatten(0, -4).movedim(-1, 1)
        images, padding = self._window.prepare(x)
        # This is torch.nn.grad.conv2d_input, but it keeps the memory format of the images.
        heard = torch.ops.aten.convolution_backward(
            *(maps, images.to(maps.dtype), weight.to(maps.dtype), None),
            *(self._window.stride, padding, self._window.dilation, False, [0], self.groups),
            (True, False, False),
        )[0]
        if heard.shape[-2:] != x.shape[-2:]:
            heard = self._window.unpad(heard, x.shape[-2:])
        return heard.reshape(x.shape)

    def _filters(self, weights: Tensor, x: Tensor) -> Tensor:
        """Return the weights within the mask, with a height and a width, for use on ``x``."""
        filters = bitwise.masked_product(lambda _, masked: masked, x, weights, self.tensor("mask"))
        return filters.view(*self.shape[:2], *self._window.size)

    def _patches(self, x: Tensor) -> Tensor:
        patches = self._window.patches(x)
        if self.patch_transform is None:
            return patches
        return self.patch_transform(patches.unflatten(-1, (self.groups, -1))).flatten(-2)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_window": None}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        self._set_window(
            self.kernel_size, self.stride, self.padding, self.dilation, self.padding_mode
        )

    def extra_repr(self) -> str:
        groups = f", groups={self.groups}" if self.groups > 1 else ""
        sizes = f"{self.in_channels}, {self.out_channels}"
        return f"{sizes}, {self._window}{groups}{super().extra_repr()}"
