"""Checks of what users hand to a causal map."""

import numbers
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from torch_hebb._checks import check_finite, check_number
from torch_hebb.causal.solver import Signal
from torch_hebb.rules.differential import TemporalRule


def check_signal(signal: Signal | None, rule: TemporalRule | None) -> Signal:
    """The signal that the map will use."""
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
    if signal not in (None, own):
        raise ValueError(f"{rule!r} works on {own}, not on signal={signal!r}; leave signal out")
    return own


def check_series(series: Any, num_nodes: int) -> Tensor:
    """``(time, nodes)``, from a tensor, an array, a data frame or lists; one row is one step."""
    if not isinstance(series, Tensor):
        try:
            if np.iscomplexobj(series):
                raise TypeError("it is complex")
            series = torch.from_numpy(np.array(series, dtype=np.float64, order="C"))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"the series must hold only real numbers ({error}); drop any column of dates or "
                "text, or read the file with torch_hebb.data.read_series"
            ) from None
    if series.is_complex():
        raise TypeError(f"the series must hold real numbers, got {series.dtype}")
    if series.ndim not in (1, 2) or series.shape[-1] != num_nodes:
        turned = series.ndim == 2 and len(series) == num_nodes
        raise ValueError(
            f"expected a series of shape (time, {num_nodes}), got {tuple(series.shape)}"
            + ("; transpose it" if turned else "")
            + ("; observe each trial in turn, with new_trial() between" if series.ndim > 2 else "")
        )
    series = series.detach().reshape(-1, num_nodes)
    if any(rows.isinf().any() for rows in series.split(2**16)):
        row, node = series.isinf().nonzero()[0].tolist()
        raise ValueError(
            f"the series is infinite in row {row} of node {node}; use NaN for a missing value"
        )
    return series


def check_clamp(clamp: Mapping[int, float] | None, num_nodes: int) -> Tensor:
    """The value that each node is held at, and NaN where it is free."""
    held = torch.full((num_nodes,), torch.nan, dtype=torch.float64, device="cpu")
    if not isinstance(clamp, Mapping | None):
        raise TypeError(f"clamp must map nodes to values, such as {{0: 1.0}}, got {clamp!r}")
    for node, value in (clamp or {}).items():
        if not isinstance(node, numbers.Integral) or not 0 <= node < num_nodes:
            raise ValueError(f"clamp takes nodes from 0 to {num_nodes - 1}, got {node!r}")
        held[node] = check_number(f"clamp[{node}]", float(value))
    return held


def per_node(name: str, values: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A number, or anything else that broadcasts to ``shape``, with the type of ``like``."""
    tensor = torch.as_tensor(values, dtype=like.dtype, device=like.device)
    check_finite(name, tensor)
    try:
        return tensor.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{name} must broadcast to {shape}, got shape {tuple(tensor.shape)}"
        ) from None
