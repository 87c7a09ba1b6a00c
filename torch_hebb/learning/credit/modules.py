"""How credit passes the modules that have no synapses: pooling, reshaping, dropout and norms."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_hebb.learning.credit.passage import Passage, register_feedback, register_passage

aten = torch.ops.aten
"""Its ``*_backward`` operators are plain functions of tensors, which involve no autograd."""

_INPUT_ONLY = True, False, False


@register_feedback(nn.Flatten, nn.Unflatten)
def _reshape(module: nn.Module, x: Tensor, y: Tensor, credit: Tensor) -> Tensor:
    return credit.reshape(x.shape)


@register_passage(nn.Dropout, nn.Dropout1d, nn.Dropout2d)
class DropoutPassage(Passage):
    """Dropout, whose mask is drawn once and serves the credit and every rerun."""

    def run(self, x: Any, **options: Any) -> Any:
        self.kept = self.module(torch.ones_like(x))
        self.y = x * self.kept
        return self.y

    def _call(self, x: Tensor) -> Tensor:
        return x * self.kept

    def send_back(self, modulator: Tensor) -> Tensor:
        return modulator * self.kept


@register_passage(nn.MaxPool2d, nn.AdaptiveMaxPool2d)
class MaxPoolPassage(Passage):
    """Max pooling, which sends credit to the neuron that won."""

    def check(self, *, last: bool) -> None:
        if self.module.return_indices:
            raise ValueError("a pooling module in a sequence cannot have return_indices=True")

    def run(self, x: Any, **options: Any) -> Any:
        self.module.return_indices = True  # finding the winners again would cost a second pass
        try:
            self.y, self.winners = self.module(x)
        finally:
            self.module.return_indices = False
        self.shape = x.shape
        return self.y

    def send_back(self, modulator: Tensor) -> Tensor:
        # With the channels last, as convolutions keep them, none of these views is a copy.
        places, credit = (t.flatten(-2).mT for t in (self.winners, modulator))
        *leading, channels, height, width = self.shape
        sums = credit.new_zeros(*leading, height * width, channels).scatter_add_(-2, places, credit)
        return sums.mT.unflatten(-1, (height, width))


@register_feedback(nn.AvgPool2d)
def _mean_pool(module: nn.AvgPool2d, x: Tensor, y: Tensor, credit: Tensor) -> Tensor:
    window = [[size] if isinstance(size, int) else size for size in _window(module)]
    settings = module.ceil_mode, module.count_include_pad, module.divisor_override
    return aten.avg_pool2d_backward(credit, x, *window, *settings)


def _window(module: nn.AvgPool2d) -> tuple[Any, ...]:
    return module.kernel_size, module.stride, module.padding


@register_feedback(nn.AdaptiveAvgPool2d)
def _adaptive_mean_pool(module: nn.Module, x: Tensor, y: Tensor, credit: Tensor) -> Tensor:
    """Pooling the unit matrix shows what each row and each column contributes to the output."""
    down, across = (
        F.adaptive_avg_pool1d(torch.eye(x.shape[dim], device=x.device).to(credit), y.shape[dim])
        for dim in (-2, -1)
    )
    return down @ credit @ across.T


@register_feedback(nn.LayerNorm)
def _layer_norm(module: nn.LayerNorm, x: Tensor, y: Tensor, credit: Tensor) -> Tensor:
    """Credit loses the parts that would only shift or scale all neurons of a pool together."""
    x, shape = x.to(credit.dtype), module.normalized_shape
    credit = credit if module.weight is None else (credit * module.weight).to(x.dtype)
    _, *moments = torch.native_layer_norm(x, shape, None, None, module.eps)
    return aten.native_layer_norm_backward(credit, x, shape, *moments, None, None, _INPUT_ONLY)[0]


@register_feedback(nn.GroupNorm)
def _group_norm(module: nn.GroupNorm, x: Tensor, y: Tensor, credit: Tensor) -> Tensor:
    if module.weight is not None:
        credit = credit * module.weight.view(-1, *[1] * (x.ndim - 2))
    # These kernels take the memory format of both tensors on trust.
    channels_last = x.is_cpu and x.is_contiguous(memory_format=torch.channels_last)
    order = torch.channels_last if channels_last else torch.contiguous_format
    x, credit = (values.to(y.dtype).contiguous(memory_format=order) for values in (x, credit))
    sizes = len(x), x.shape[1], x.shape[2:].numel(), module.num_groups
    _, *moments = torch.native_group_norm(x, None, None, *sizes, module.eps)
    return aten.native_group_norm_backward(credit, x, *moments, None, *sizes, _INPUT_ONLY)[0]
