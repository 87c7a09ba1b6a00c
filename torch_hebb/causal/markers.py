"""Numbers in a series that are no measurements, and would make or hide a link."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

Missing = float | Sequence[float] | Literal[False, "none"] | None
"""The numbers that mark a missing value. False or "none" says that none does."""

_USUAL = -999.0, -999.9, -999.25, -9999.0, -9999.9, -99999.0


def check_missing(missing: Missing) -> list[float] | None:
    """Return the markers as a list, or None if they are left open."""
    if missing is None or missing is False or (isinstance(missing, str) and missing == "none"):
        return None if missing is None else []
    if np.asarray(missing).dtype.kind not in "iuf":
        raise ValueError(f"missing must be a number, a list of them or False, got {missing!r}")
    return np.ravel(missing).astype(float).tolist()


def screen_chunk(series: Tensor, missing: Missing) -> Tensor:
    """Return ``(time, nodes)`` values with NaN for the given markers, or refuse a usual one.

    A stream is judged by single values, so that its result does not depend on how it is cut.
    """
    markers = _USUAL if missing is None else check_missing(missing)
    if not markers or (missing is None and not (series < -998).any()):
        return series
    marked = torch.isin(series.float(), torch.tensor(markers, dtype=torch.float32, device="cpu"))
    if missing is None and marked.any():
        row, node = marked.nonzero()[0].tolist()
        raise ValueError(
            f"row {row} of node {node} holds {float(series[row, node]):g}, which usually marks a "
            "missing value; set missing to the numbers that do, or to False if it is real"
        )
    return series.double().masked_fill(marked, torch.nan)


def screen_study(trials: list[Tensor], missing: Missing) -> list[Tensor]:
    """Return whole trials with NaN for markers, and refuse a value that is far from all others."""
    if missing is not None:
        return [screen_chunk(trial, missing) for trial in trials]
    from torch_hebb.data.tables.values import screen  # it brings the readers, which are slow

    columns = np.concatenate([trial.double().numpy() for trial in trials]).T.copy()
    names = [f"node {node}" for node in range(len(columns))]
    screen(columns, names, "row {}".format, None, strict=True)
    return list(torch.from_numpy(columns.T.copy()).split([*map(len, trials)]))
