"""Learnt filters and confusion matrices."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional as F

from torch_hebb.plots.names import legible

_MOST_FILTERS = 1024
_MOST_NAMES = 40  # on an axis
_MOST_COUNTS = 16  # classes whose cells have room for a number


def filter_grid(weight: Tensor) -> Tensor:
    """A convolution's filters side by side: an RGB image, ``(3, height, width)``, in [0, 1].

    Each filter is scaled by its largest weight, and zero is mid-grey. Filters with three input
    channels are shown in colour. Of any others, the channel with the largest weights is shown.

    Example:
        >>> import torch
        >>> filter_grid(torch.randn(16, 1, 5, 5)).shape
        torch.Size([3, 500, 500])
    """
    from torchvision.utils import make_grid  # seconds of imports that other figures can spare

    if weight.ndim != 4:
        raise ValueError(f"expected weights (out, in, height, width), got {tuple(weight.shape)}")
    filters = weight.detach()[:_MOST_FILTERS].cpu().float()
    if filters.shape[1] != 3:
        strongest = filters.square().sum((2, 3), keepdim=True).argmax(1, keepdim=True)
        filters = filters.take_along_dim(strongest, 1).expand(-1, 3, -1, -1)
    shades = 0.5 + (filters / filters.abs().amax((1, 2, 3), keepdim=True)).nan_to_num() / 2
    columns = math.ceil(math.sqrt(len(shades)))
    grid = make_grid(shades, columns, padding=1, pad_value=1)
    if len(shades) == 1:  # make_grid leaves a lone image without its frame
        grid = F.pad(grid, (1, 1, 1, 1), value=1)
    zoom = max(512 // max(grid.shape), 1)  # a viewer's own enlargement would blur
    return grid.repeat_interleave(zoom, 1).repeat_interleave(zoom, 2)


def confusion_figure(counts: Tensor, classes: Sequence[str] | None = None) -> Figure:
    """How often each class, a row, got each guess, a column. Colour is the share of the row."""
    names = [str(index) for index in range(len(counts))] if classes is None else legible(classes)
    if counts.shape != (len(names), len(names)):
        raise ValueError(
            f"expected a count for each pair of {len(names)} classes, got {tuple(counts.shape)}"
        )
    counts = counts.cpu()
    shares = counts / counts.sum(1, keepdim=True).clamp(min=1)
    figure = Figure(figsize=(6.4, 5.6), layout="constrained")
    axes = figure.subplots()
    # The root lets rare mistakes show beside a strong diagonal.
    axes.imshow(shares.sqrt().numpy(), cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    ticks = range(0, len(names), math.ceil(len(names) / _MOST_NAMES))
    shown = [names[i] if len(names[i]) <= 20 else f"{names[i][:19]}…" for i in ticks]
    style: dict[str, Any] = {"parse_math": False, "fontsize": 9 if len(ticks) <= 20 else 6}
    axes.set_xticks(ticks, shown, rotation=90 if max(map(len, shown)) > 3 else 0, **style)
    axes.set_yticks(ticks, shown, **style)
    title = f"{counts.trace():,} of {counts.sum():,} right"
    axes.set(xlabel="guess", ylabel="true class", title=title)
    if len(names) <= _MOST_COUNTS:
        for row, column in counts.nonzero().tolist():
            color = "white" if shares[row, column] > 0.36 else "black"
            text = str(int(counts[row, column]))
            axes.text(column, row, text, ha="center", va="center", color=color, fontsize=8)
    return figure
