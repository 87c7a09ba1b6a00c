"""Checks of what users hand to a causal map."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from torch_hebb._checks import check_finite, check_number
from torch_hebb.causal.learner import Signal
from torch_hebb.rules.differential import ErrorCorrecting, TemporalRule

LARGEST_VALUE = 1e100
"""Sums of the squares of larger values could overflow."""


def check_signal(signal: Signal | None, rule: TemporalRule | None, standardize: bool) -> Signal:
    """Return the signal that the map will use, or refuse one that the rule cannot work on."""
    if signal is not None and signal not in get_args(Signal):
        raise ValueError(f"signal must be 'both', 'changes' or 'levels', got {signal!r}")
    if rule is None:
        return signal or "both"
    if not isinstance(rule, TemporalRule):
        raise TypeError(
            "rule must be th.rules.DifferentialHebbian(), PlainHebbian(), ErrorCorrecting() or "
            f"None, got {rule!r}"
        )
    own: Signal = "changes" if rule.differential else "levels"
    # Levels can join the inputs of a rule that predicts the next change, once they are centred.
    predicts = isinstance(rule, ErrorCorrecting) and rule.differential and rule.lag > 0
    if predicts and standardize and signal in (None, "both"):
        return "both"
    if signal not in (None, own):
        raise ValueError(f"{rule!r} works on {own}, not on signal={signal!r}; leave signal out")
    return own


def check_series(series: Any, num_nodes: int) -> Tensor:
    """Return ``(time, nodes)`` values on the CPU, from a tensor, an array, a frame or lists."""
    series = _as_tensor(series)
    if series.ndim not in (1, 2) or series.shape[-1] != num_nodes:
        turned = series.ndim == 2 and len(series) == num_nodes
        raise ValueError(
            f"expected a series of shape (time, {num_nodes}), got {tuple(series.shape)}"
            + ("; transpose it" if turned else "")
            + ("; give several trials to CausalMap.from_series" if series.ndim > 2 else "")
        )
    series = series.reshape(-1, num_nodes)
    for rows in series.split(2**16):
        if rows.isinf().any():
            row, node = series.isinf().nonzero()[0].tolist()
            raise ValueError(
                f"the series is infinite in row {row} of node {node}; use NaN for a missing value"
            )
        if rows.dtype == torch.float64 and (rows.abs() > LARGEST_VALUE).any():
            raise ValueError("the series has values too large to square; rescale it")
    return series


def check_trials(series: Any) -> list[Tensor]:
    """Return the trials in one series, in a sequence of series or in ``(trials, time, nodes)``."""
    several = isinstance(series, Sequence) and len(series) > 0 and np.ndim(series[0]) == 2
    trials = [_as_tensor(trial) for trial in (series if several else [series])]
    if not several and trials[0].ndim == 3:
        trials = list(trials[0])
    if not trials or trials[0].ndim != 2 or not any(trial.numel() for trial in trials):
        raise ValueError(
            "expected a series of shape (time, nodes) with at least one row, or a list of them"
        )
    return [check_series(trial, trials[0].shape[1]) for trial in trials]


def _as_tensor(series: Any) -> Tensor:
    """Convert to a tensor in which whatever marked a value as missing has become NaN."""
    if isinstance(series, torch.masked.MaskedTensor):
        series = series.get_data().cpu().double().where(series.get_mask().cpu(), torch.nan)
    if not isinstance(series, Tensor):
        try:
            series = torch.from_numpy(_as_array(series))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"the series must hold only real numbers ({error}); drop any column of dates or "
                "text, or read the file with torch_hebb.data.read_series"
            ) from None
    if series.is_complex():
        raise TypeError(f"the series must hold real numbers, got {series.dtype}")
    return series.detach().cpu()


def _as_array(series: Any) -> np.ndarray:
    if isinstance(series, Sequence):  # its rows or its cells may be masked
        series = [_as_array(row) if _may_hide_masks(row) else row for row in series]
    values = np.ma.asarray(series) if np.ma.isMaskedArray(series) else np.asarray(series)
    if values.dtype.kind in "cmM":
        raise TypeError(f"it holds {values.dtype}")
    missing = np.ma.getmaskarray(values)
    if values.dtype == object:  # pandas' NA is known by its name, so that pandas need not be there
        is_na = np.frompyfunc(lambda cell: type(cell).__name__ == "NAType", 1, 1)
        missing = missing | np.asarray(is_na(np.asarray(values)), dtype=bool)
    values = np.array(np.where(missing, 0, values) if missing.any() else values, float, order="C")
    values[missing] = np.nan
    return values


def _may_hide_masks(row: Any) -> bool:
    cells = row if isinstance(row, list | tuple) else [row]
    return any(map(np.ma.isMaskedArray, cells))


def check_clamp(clamp: Mapping[int, float] | None, num_nodes: int) -> Tensor:
    """Return the value that each node is held at, and NaN where it is free."""
    held = torch.full((num_nodes,), torch.nan, dtype=torch.float64, device="cpu")
    if not isinstance(clamp, Mapping | None):
        raise TypeError(f"clamp must map nodes to values, such as {{0: 1.0}}, got {clamp!r}")
    for node, value in (clamp or {}).items():
        if not isinstance(node, numbers.Integral) or not 0 <= node < num_nodes:
            raise ValueError(f"clamp takes nodes from 0 to {num_nodes - 1}, got {node!r}")
        held[node] = check_number(f"clamp[{node}]", float(value))
    return held


def per_node(name: str, values: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Broadcast a number or a tensor to ``shape``, with the type and device of ``like``."""
    tensor = torch.as_tensor(values, dtype=like.dtype, device=like.device)
    check_finite(name, tensor)
    try:
        return tensor.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{name} must broadcast to {shape}, got shape {tuple(tensor.shape)}"
        ) from None
