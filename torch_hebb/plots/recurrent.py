"""What a recurrent network does during a trial, and what it has become."""

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import Tensor

from torch_hebb._checks import check_finite
from torch_hebb.functional.patterns import as_tensor

_MOST_TRIALS = 64
_MOST_EIGENVALUES = 2000  # the full spectrum of a larger matrix takes minutes


def rates_figure(rates: Tensor, inputs: Tensor | None = None, *, dt: float = 0.01) -> Figure:
    """The rates over one trial, with the neurons sorted by the time of their peak.

    Args:
        rates: The rates, ``(time, neurons)``.
        inputs: The trial's inputs, ``(time, features)``, which are drawn above the rates.
        dt: The length of a step in seconds.
    """
    values = _array("rates", rates, "time", "neurons")
    panels = {"neuron, by time of peak": values[:, values.argmax(0).argsort()]}
    if inputs is not None:
        panels = {"input": _array("inputs", inputs, "time", "features"), **panels}
        if len(inputs) != len(rates):
            raise ValueError(f"inputs have {len(inputs)} steps but rates have {len(rates)}")
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    heights = [1, 4][-len(panels) :]
    grid = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)
    for axes, (name, panel) in zip(grid[:, 0], panels.items(), strict=True):
        limit = np.abs(panel).max() or 1.0
        extent = 0, len(panel) * dt, panel.shape[1] - 0.5, -0.5
        image = axes.imshow(panel.T, "RdBu_r", aspect="auto", interpolation="nearest")
        image.set(clim=(-limit, limit), extent=extent)
        axes.set_ylabel(name)
        axes.locator_params(axis="y", integer=True)
    axes.set_xlabel("time (s)")
    figure.colorbar(image, ax=axes, label="rate")
    return figure


def trajectories_figure(
    rates: Tensor, labels: Tensor | None = None, lengths: Tensor | None = None
) -> Figure:
    """The first 64 trials as paths in the two leading principal components of their rates.

    Args:
        rates: The rates, ``(trials, time, neurons)``.
        labels: A class for each trial, which gives it its colour.
        lengths: The number of steps in each trial. A dot marks where it ends.
    """
    values = _array("rates", rates, "trials", "time", "neurons")
    count, steps, _ = values.shape
    classes = np.zeros(count) if labels is None else _per_trial("labels", labels, count)
    ends = np.full(count, steps) if lengths is None else _per_trial("lengths", lengths, count)
    if ends.min() < 1 or ends.max() > steps:
        raise ValueError(f"lengths must be from 1 to {steps}, got {ends.min():g} to {ends.max():g}")
    paths = [trial[: int(end)] for trial, end in zip(values[:_MOST_TRIALS], ends, strict=False)]
    points = np.concatenate(paths)
    if min(points.shape) < 2:
        raise ValueError(f"two components need two steps and two neurons, got {values.shape}")
    centre = points.mean(0)
    _, spread, components = np.linalg.svd(points - centre, full_matrices=False)
    shares = spread**2 / (np.sum(spread**2) or 1.0)

    figure = Figure(figsize=(5.2, 4.4), layout="constrained")
    axes = figure.subplots()
    kinds = np.unique(classes[:_MOST_TRIALS])
    dots = {}
    for path, kind in zip(paths, classes, strict=False):
        x, y = components[:2] @ (path - centre).T
        color = colormaps["tab10"](np.searchsorted(kinds, kind) % 10)
        axes.plot(x, y, color=color, linewidth=0.8, alpha=0.5)
        (dots[kind],) = axes.plot(x[-1], y[-1], "o", color=color, markersize=4, zorder=3)
    if labels is not None:
        axes.legend([dots[kind] for kind in kinds], [f"{kind:g}" for kind in kinds], title="label")
    first, second = (f"component {k + 1} ({shares[k]:.0%} of the variance)" for k in range(2))
    axes.set(xlabel=first, ylabel=second)
    return figure


def psychometric_figure(evidence: Tensor, choices: Tensor) -> Figure:
    """How often choice 1 was made at each strength of evidence, with standard errors.

    Args:
        evidence: The signed evidence of each trial. Trials where it is NaN are left out, and more
            than 20 different values are pooled into 10 bins of equal counts.
        choices: The choice made on each trial.
    """
    evidence = as_tensor(evidence, "evidence")
    chosen = _per_trial("choices", choices, evidence.numel())
    known = ~evidence.isnan()
    if not known.any():
        raise ValueError("no trial has a value of evidence, so there is no psychometric curve")
    strength = _array("evidence", evidence[known], "trials")
    levels, bins = np.unique(strength, return_inverse=True)
    if len(levels) > 20:
        deciles = np.quantile(strength, np.arange(1, 10) / 10)
        _, bins = np.unique(np.digitize(strength, deciles), return_inverse=True)
    counts = np.bincount(bins)
    share = np.bincount(bins, chosen[known.cpu().numpy().ravel()] == 1) / counts

    figure = Figure(figsize=(4.8, 3.6), layout="constrained")
    axes = figure.subplots()
    error = np.sqrt(share * (1 - share) / counts)
    axes.errorbar(np.bincount(bins, strength) / counts, share, error, fmt="o-", capsize=2)
    axes.axhline(0.5, color="0.8", zorder=0)
    axes.axvline(0, color="0.8", zorder=0)
    axes.set(xlabel="evidence for choice 1", ylabel="share of choice 1", ylim=(-0.03, 1.03))
    return figure


def spectrum_figure(weight: Tensor, initial: Tensor | None = None) -> Figure:
    """The eigenvalues of a recurrent matrix in the complex plane, with the unit circle.

    Args:
        weight: A square matrix, dense or sparse, of at most 2,000 neurons.
        initial: The matrix before learning, whose eigenvalues are drawn in grey.
    """
    figure = Figure(figsize=(5.2, 4.4), layout="constrained")
    axes = figure.subplots()
    for name, matrix, color in ("initial", initial, "0.7"), ("weight", weight, "C0"):
        if matrix is None:
            continue
        if matrix.ndim != 2 or not matrix.shape[0] == matrix.shape[1] <= _MOST_EIGENVALUES:
            raise ValueError(
                f"{name} must be a square matrix of at most {_MOST_EIGENVALUES} neurons, got shape "
                f"{tuple(matrix.shape)}"
            )
        values = np.linalg.eigvals(_array(name, as_tensor(matrix, name).to_dense(), "out", "in"))
        label = (
            f"{'before learning' if matrix is initial else 'now'}: radius {max(abs(values)):.2f}"
        )
        axes.plot(values.real, values.imag, ".", color=color, label=label)
    axes.add_patch(Circle((0, 0), 1, fill=False, color="0.4", linestyle="--"))
    axes.set(xlabel="real part", ylabel="imaginary part")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(loc="upper right")
    return figure


def _array(name: str, values: Tensor, *dimensions: str) -> np.ndarray:
    values = as_tensor(values, name)
    if values.ndim != len(dimensions) or values.numel() == 0:
        raise ValueError(
            f"{name} must have shape ({', '.join(dimensions)}) and not be empty, got "
            f"{tuple(values.shape)}"
        )
    check_finite(name, values)
    return values.detach().to("cpu", torch.float64).numpy()


def _per_trial(name: str, values: Tensor, count: int) -> np.ndarray:
    if values.shape != (count,):
        raise ValueError(
            f"{name} must hold one value for each of {count} trials, got {tuple(values.shape)}"
        )
    return _array(name, values, "trials")
