"""A figure of the patterns that a memory recalls from its cues."""

import math
from collections.abc import Sequence

import torch
from matplotlib import colormaps
from matplotlib.figure import Figure

from torch_hebb.functional.patterns import Patterns, as_tensor

_MOST_COLUMNS = 12


def recall_figure(
    cues: Patterns,
    results: Patterns,
    originals: Patterns | None = None,
    *,
    shape: Sequence[int] | None = None,
) -> Figure:
    """Draw the first twelve cues, each above its recalled state and its original pattern.

    Firing neurons are white.

    Args:
        cues: The cues, of shape ``(count, neurons)``, in either coding.
        results: The recalled states, of the same shape.
        originals: The stored patterns, of the same shape, or None to leave that row out.
        shape: The ``(height, width)`` of a pattern. By default it is folded into a square.
    """
    given = {"cue": cues, "result": results, "original": originals}
    rows = {name: as_tensor(states, name) for name, states in given.items() if states is not None}
    cues = rows["cue"]
    if cues.ndim != 2 or len(cues) == 0 or any(s.shape != cues.shape for s in rows.values()):
        shapes = ", ".join(str(tuple(states.shape)) for states in rows.values())
        raise ValueError(f"expected states of one shape (one or more, neurons), got {shapes}")
    tiles = torch.stack([states[:_MOST_COLUMNS].detach().cpu().float() for states in rows.values()])
    neurons, side = cues.shape[1], math.ceil(math.sqrt(cues.shape[1]))
    height, width = shape or (-(-neurons // side), side)
    silent, gap = -1 if (tiles < 0).any() else 0, max(width // 12, 1)

    tiles = torch.nn.functional.pad(tiles, (0, height * width - neurons), value=math.nan)
    tiles = torch.nn.functional.pad(
        tiles.unflatten(2, (height, width)), (gap, 0) * 2, value=math.nan
    )
    mosaic = tiles.transpose(1, 2).flatten(2).flatten(0, 1)
    mosaic = torch.nn.functional.pad(mosaic, (0, gap) * 2, value=math.nan)

    inches = 0.9 / (max(height, width) + gap)
    size = max(mosaic.shape[1] * inches + 1, 3), max(mosaic.shape[0] * inches, 0.9) + 0.5
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    colors = colormaps["gray"].with_extremes(bad="lightsteelblue")
    axes.imshow(mosaic.numpy(), cmap=colors, vmin=silent, vmax=1, interpolation="nearest")
    axes.set_yticks([gap + height / 2 + (height + gap) * k for k in range(len(rows))], list(rows))
    axes.set(xticks=[], frame_on=False)
    axes.tick_params(length=0)
    if len(cues) > _MOST_COLUMNS:
        axes.set_xlabel(f"the first {_MOST_COLUMNS} of {len(cues)} cues")
    return figure
