"""A causal map, as a matrix and as a graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from torch import Tensor

from torch_hebb.plots.names import legible

_COLORS = colormaps["RdBu_r"]
_MOST_NAMES = 40  # on an axis of the matrix


def causal_figure(
    weight: Tensor,
    names: Sequence[str] | None = None,
    top: int = 10,
    *,
    significant: Tensor | None = None,
) -> Figure:
    """Draw all of ``weight`` as a matrix, beside its strongest links as arrows.

    Args:
        weight: The edges of a map, ``[effect, cause]``.
        names: The names of the nodes. By default they are numbered.
        top: The most arrows to draw.
        significant: If given, only the links for which it is true get an arrow.
    """
    values = weight.detach().cpu().double().numpy()
    names = [str(node) for node in range(len(values))] if names is None else legible(names)
    if values.shape != (len(names), len(names)):
        raise ValueError(
            f"expected a weight for each pair of {len(names)} names, got {values.shape}"
        )
    labels = [name if len(name) <= 20 else f"{name[:10]}…{name[-9:]}" for name in names]
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_matrix(left, values, labels)
    shown = values if significant is None else values * significant.cpu().numpy()
    _draw_graph(right, shown, labels, top, "" if significant is None else " significant")
    return figure


def _draw_matrix(axes: Axes, values: np.ndarray, labels: list[str]) -> None:
    limit = np.abs(values).max() or 1.0
    image = axes.imshow(values, cmap=_COLORS, vmin=-limit, vmax=limit, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label="weight", shrink=0.8)
    ticks = range(0, len(labels), -(-len(labels) // _MOST_NAMES))
    shown = [labels[tick] for tick in ticks]
    style: dict[str, Any] = {"parse_math": False, "fontsize": 9 if len(ticks) <= 20 else 6}
    axes.set_xticks(ticks, shown, rotation=90 if max(map(len, shown)) > 3 else 0, **style)
    axes.set_yticks(ticks, shown, **style)
    axes.set(xlabel="cause", ylabel="effect", title="All links")


def _draw_graph(axes: Axes, values: np.ndarray, labels: list[str], top: int, kind: str) -> None:
    sizes = np.abs(values) * ~np.eye(len(values), dtype=bool)
    strongest = np.argsort(-sizes, axis=None)[: min(top, np.count_nonzero(sizes))]
    effects, causes = np.unravel_index(strongest, sizes.shape)
    nodes = np.arange(len(values)) if len(values) <= 20 else np.union1d(effects, causes)
    angles = np.linspace(0, 2 * np.pi, len(nodes), endpoint=False)
    places = {node: (np.sin(a), np.cos(a)) for node, a in zip(nodes, angles, strict=True)}
    for node, (x, y) in places.items():
        axes.plot(x, y, "o", color="0.3", markersize=7)
        side = "center" if abs(x) < 0.1 else "left" if x > 0 else "right"
        axes.text(1.12 * x, 1.12 * y, labels[node], ha=side, va="center", parse_math=False)
    for effect, cause in zip(effects[::-1], causes[::-1], strict=True):
        arrow = FancyArrowPatch(
            places[cause],
            places[effect],
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.15",
            color=_COLORS(0.9 if values[effect, cause] > 0 else 0.1),
            linewidth=0.4 + 3.5 * sizes[effect, cause] / sizes.max(),
            mutation_scale=16,
            shrinkA=7,
            shrinkB=8,
        )
        axes.add_patch(arrow)
    title = f"The {len(strongest)} strongest{kind} links: red raises, blue lowers"
    axes.set(xlim=(-1.45, 1.45), ylim=(-1.3, 1.3), aspect="equal", title=title)
    axes.set_axis_off()
