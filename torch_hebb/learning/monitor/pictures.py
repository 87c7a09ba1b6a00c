"""Pictures of a layer: its activity, its weights, their spectrum, and its stabilities."""

import numpy as np
import torch
from torch import Tensor

from torch_hebb.learning.monitor.canvas import BLUE, HEIGHT, RED, WIDTH, Canvas
from torch_hebb.learning.monitor.stabilities import Stabilities
from torch_hebb.nn.embedding import DilutedEmbedding
from torch_hebb.nn.layer import PlasticLayer

MOST_EIGENVALUES = 1000
"""The spectrum of a larger matrix takes seconds."""

BINS = 64

AXES, LEVELS = ("inputs", "neurons"), ("area", "excitatory | inhibitory", "type")


def of_activity(name: str, states: Tensor, across: str) -> np.ndarray:
    """Draw ``(samples, neurons)`` states with a row for each neuron, which for 0/1 is a raster."""
    samples, neurons = states.shape
    shown = states[:WIDTH, _spread(neurons, HEIGHT // 2)].T.cpu().numpy()
    limit = _largest(shown)
    canvas = Canvas(f"{name}: activity", _legend(shown, limit))
    canvas.heat_map(shown, limit)
    return canvas.finished(across, (1, min(samples, WIDTH)), _count(len(shown), neurons, "neurons"))


def of_weights(name: str, layer: PlasticLayer, populations: np.ndarray | None) -> np.ndarray:
    """Draw the weights in the order of a recurrent layer's populations, or of the inputs' signs."""
    neurons, inputs = layer.shape[0], int(np.prod(layer.shape[1:]))
    keys = np.zeros((3, inputs), np.int64) if populations is None else populations
    if layer.excitatory is not None and len(layer.excitatory) == layer.shape[1]:
        keys[1] = ~layer.excitatory.cpu().numpy().repeat(inputs // layer.shape[1])
    order = np.lexsort(keys[::-1])
    rows = (np.arange(neurons) if populations is None else order)[_spread(neurons, HEIGHT)]
    shown = _sparse_cells(layer, rows, order) if layer.sparse else _cells(layer, rows, order)

    limit = _largest(shown, quantile=0.99)
    absent = ", grey absent" if np.isnan(shown).any() else ""
    canvas = Canvas(f"{name}: weights", _legend(shown, limit) + absent)
    canvas.heat_map(shown, limit)
    changes = np.diff(keys[:, order]) != 0
    for place in np.flatnonzero(changes.any(0)):
        width = 2 if changes[0, place] else 1
        canvas.upright((place + 1) / inputs, width=width)
        if populations is not None:
            canvas.level(1 - (place + 1) / inputs, width)
    across, up = ("neurons", "tokens") if isinstance(layer, DilutedEmbedding) else AXES
    if levels := [level for level, used in zip(LEVELS, changes.any(1), strict=True) if used]:
        across += f" by {', '.join(levels)}"
    return canvas.finished(across, (1, inputs), _count(len(rows), neurons, up))


def of_spectrum(name: str, layer: PlasticLayer) -> np.ndarray | None:
    """Draw the eigenvalues of recurrent weights with the unit circle, unless they are too many."""
    if layer.out_features > MOST_EIGENVALUES:
        return None
    matrix = layer.weight_matrix().cpu().to_dense().float()
    if not matrix.isfinite().all():
        return None
    values = torch.linalg.eigvals(matrix).numpy()
    radius = float(np.abs(values).max())
    reach = 1.1 * max(radius, 1)
    across = reach * WIDTH / HEIGHT
    canvas = Canvas(f"{name}: spectrum", f"spectral radius {radius:.3g}, and the unit circle")
    canvas.ring(0.5, 0.5, 0.5 / reach)
    for value in values.tolist():
        canvas.dot((1 + value.real / across) / 2, (1 + value.imag / reach) / 2)
    return canvas.finished("real part", (-across, across), "imaginary part")


def of_stabilities(name: str, stabilities: Stabilities) -> np.ndarray:
    """Draw the histogram, red below zero, with lines at zero and at the rule's margin."""
    values, held, margin, subject = stabilities
    values = values[values.isfinite()].cpu()
    marks = [0.0, margin or 0.0, *(map(float, values.aminmax()) if len(values) else ())]
    width = (max(marks) - min(marks) or 1.0) / (BINS - 4)
    below = int(-min(marks) / width) + 2  # so that zero is the edge of a bin
    low, high = -below * width, (BINS - below) * width
    counts = (-values).histc(BINS, -high, -low).flip(0)  # a stability of zero is not positive

    share = float((stabilities.values > 0).float().mean())
    note = f"{int(held.sum()):,} of {len(held):,} {subject} hold; {share:.1%} positive"
    canvas = Canvas(f"{name}: stabilities", note)
    heights = 0.9 * (counts / counts.max().clamp(min=1)).sqrt()  # a thin red tail must show
    for place, height in enumerate(heights.tolist()):
        if height:
            canvas.bar(place / BINS, (place + 1) / BINS, height, RED if place < below else BLUE)
    canvas.upright(below / BINS, "0")
    if margin:
        canvas.upright((margin - low) / (high - low), f"margin {margin:g}")
    return canvas.finished("stability", (low, high), "square root of the count")


def _cells(layer: PlasticLayer, rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    columns = order[_spread(len(order), WIDTH)]
    weight, mask = (each.flatten(1)[rows][:, columns].cpu() for each in (layer.weight, layer.mask))
    return np.where(mask.numpy(), weight.float().numpy(force=True), np.nan)


def _sparse_cells(layer: PlasticLayer, rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Give each cell one of the synapses that fall in it, since a sample of inputs has few."""
    shown = np.full((len(rows), min(len(order), WIDTH)), np.nan)
    cell_of = order.argsort() * shown.shape[1] // len(order)
    pointers, columns = layer.row_pointers.cpu().numpy(), layer.columns.cpu().numpy()
    weight = layer.weight.float().numpy(force=True)
    for cells, start, stop in zip(shown, pointers[rows], pointers[rows + 1], strict=True):
        cells[cell_of[columns[start:stop]]] = weight[start:stop]
    return shown


def _spread(count: int, most: int) -> np.ndarray:
    """Return all of ``count`` indices, or ``most`` that are evenly spaced."""
    shown = min(count, most)
    return np.arange(shown) * count // shown


def _largest(values: np.ndarray, quantile: float = 1.0) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(sizes, quantile)) if len(sizes) else 1.0


def _legend(values: np.ndarray, limit: float) -> str:
    negative = f", blue {-limit:.3g}" if (values < 0).any() else ""
    return f"red {limit:.3g}, white 0{negative}"


def _count(shown: int, total: int, what: str) -> str:
    return f"{total:,} {what}" if shown == total else f"{shown} of {total:,} {what}"
