"""Adding windows to the moments when some of their values are missing.

Sums over different rows for different pairs of columns do not fit together, and regression
magnifies the misfit into links. So windows with gaps are dropped while they are few, and otherwise
completed by the EM algorithm for a multivariate normal distribution.
"""

from collections.abc import Iterator

import numpy as np

from torch_hebb.causal.moments import Moments, Windows, reciprocal
from torch_hebb.causal.regression import Autoregression, invert

MOST_DROPPED = 0.1
"""Up to this share of the windows is dropped rather than completed."""

MOST_ITERATIONS = 40
TOLERANCE = 0.05
"""EM stops once each column's covariances move by less than this many standard errors."""

NOISE = 0.25
"""The rows of white noise that EM adds for each column, when there are more columns than rows."""

_BATCH_CELLS = 2**22

Batch = tuple[np.ndarray, np.ndarray]
"""For each of some patterns of gaps, the windows that have it and the columns that it lacks."""


def absorb(earlier: Moments, windows: Windows) -> tuple[Moments, Windows]:
    """Return the moments with ``windows`` added, and the centred, completed windows."""
    pairs, missing = np.full_like(earlier.pairs, len(windows.values)), np.isnan(windows.values)
    if missing.any():
        windows, missing = _worth_completing(earlier, windows)
        seen = windows.by_lag(~np.isnan(windows.values))[:, :2].astype(float)
        pairs = seen[:, 0].T @ seen[:, 1]
    if earlier.rows and (new := (earlier.pairs.diagonal() == 0) & (pairs.diagonal() > 0)).any():
        earlier = _with_newcomers(earlier, windows, new)
    moments, centred = (
        _complete(earlier, windows, missing) if missing.any() else earlier.extended(windows)
    )
    return moments._replace(pairs=earlier.pairs + pairs), windows._replace(values=centred)


def _worth_completing(earlier: Moments, windows: Windows) -> tuple[Windows, np.ndarray]:
    """Empty the nodes that have too few values, and return what is left and the cells to fill.

    The errors in the relations of such a node would spread to the links among all the others.
    """
    count, width = windows.values.shape
    whole = windows.by_lag(np.isnan(windows.values)).sum(1) == 0
    enough = min(np.sqrt(count * width), count) / 2
    used = (whole.sum(0) >= enough) | earlier.varies
    columns = np.append(np.resize(used, width - 1), True)
    windows = windows._replace(values=np.where(columns, windows.values, np.nan))
    complete = whole[:, used].all(1)
    if complete.mean() >= 1 - MOST_DROPPED:
        windows = windows.select(complete)
    return windows, np.isnan(windows.values) & columns


def _with_newcomers(earlier: Moments, windows: Windows, new: np.ndarray) -> Moments:
    """Complete earlier moments for the nodes that have their first values in ``windows``."""
    depth = windows.by_lag(windows.values).shape[1] - 1
    later, _ = absorb(Moments.empty(windows.num_nodes, depth), windows)
    new = np.append(np.tile(new, depth + 1), False)
    convert = np.diag(~new).astype(float)
    convert[np.ix_(new, ~new)] = later.scatter[new][:, ~new] @ invert(later.scatter[~new][:, ~new])
    errors = np.eye(len(new)) - convert
    uncertainty = errors @ later.scatter @ errors.T * earlier.freedom / max(later.freedom, 1)
    expected = later.open_mean + convert @ np.nan_to_num(earlier.open_mean - later.open_mean)
    return earlier._replace(
        scatter=convert @ earlier.scatter @ convert.T + uncertainty,
        imputed=convert @ earlier.imputed @ convert.T + uncertainty,
        open_mean=np.where(new, np.nan if windows.last_trial else expected, earlier.open_mean),
    )


def _complete(
    earlier: Moments, windows: Windows, missing: np.ndarray
) -> tuple[Moments, np.ndarray]:
    """Run EM, and return the moments and the centred windows with their expected values."""
    moments, centred = earlier.extended(windows)
    width, freedom = missing.shape[1], max(moments.freedom, 1)
    observed_means = means = earlier.trial_means(windows)
    whole = windows.select(missing.sum(1) == 0)
    start, _ = earlier.extended(whole)
    if start.freedom > 2 * width:  # EM is slow where much is missing, so the start matters
        covariance, whole_means = start.scatter / start.freedom, earlier.trial_means(whole)
        means = np.where(np.isnan(whole_means), means, whole_means)
    else:
        covariance = (earlier.scatter + _own_scatter(windows, missing, centred)) / freedom
    # A little white noise keeps a wide table from being completed by chance relations.
    innovation = Autoregression(
        freedom * covariance[:-1, :-1], freedom, windows.num_nodes
    ).innovation
    noise = np.diag(np.append(np.resize(innovation, width - 1), 0))
    noise *= (0.1 + NOISE * width * min(width / freedom, 1)) / freedom

    # The mean of a trial that lacks a node altogether is arbitrary, since it is taken off again.
    values = np.where(missing, np.nan_to_num(means)[windows.trial], windows.values)
    centred = np.nan_to_num(windows.values - means[windows.trial]) * (covariance.diagonal() > 0)
    batches = list(_batches(missing & (covariance.diagonal() > 0)))
    for _ in range(MOST_ITERATIONS):
        precision = invert(covariance + noise)
        step, uncertainty = _expectation(precision, centred, batches)
        values += step
        moments, centred = earlier.extended(windows._replace(values=values))
        uncertainty *= freedom / max(moments.rows, 1)
        change = (moments.scatter + uncertainty) / freedom - covariance
        covariance, relative = covariance + change, precision @ change
        if freedom * (relative * relative.T).sum() < TOLERANCE**2 * width:
            break
    completed = moments._replace(
        scatter=moments.scatter + uncertainty,
        imputed=earlier.imputed + uncertainty,
        open_mean=np.where(np.isnan(observed_means[-1]), np.nan, moments.open_mean),
    )
    return completed, centred


def _own_scatter(windows: Windows, missing: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """Return the scatter that the windows would have if the nodes were independent."""
    whole = windows.by_lag(missing).sum(1) == 0
    own = windows.by_lag(centred) * whole[:, None]
    blocks = np.einsum("tkn,tln,n->nkl", own, own, len(own) * reciprocal(whole.sum(0)))
    scatter = np.diag((centred**2).sum(0))
    for node, block in enumerate(blocks):
        scatter[node : -1 : windows.num_nodes, node : -1 : windows.num_nodes] = block
    return scatter


def _expectation(
    precision: np.ndarray, centred: np.ndarray, batches: list[Batch]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the step to each missing value's conditional mean, and the summed covariances."""
    width, scale = len(precision), np.sqrt(reciprocal(precision.diagonal()))
    # In units that give the precision a unit diagonal, where a small ridge rules out singularity.
    gradient = centred @ precision * scale
    precision = precision * np.outer(scale, scale) + 1e-10 * np.eye(width)
    step, uncertainty = np.zeros_like(centred), np.zeros(width**2)
    for rows, columns in batches:
        cells = columns[:, :, None] * width + columns[:, None]
        covariance, gaps = np.linalg.inv(precision.take(cells)), (rows[..., None], columns[:, None])
        step[gaps] = -gradient[gaps] @ covariance
        np.add.at(uncertainty, cells.ravel(), rows.shape[1] * covariance.ravel())
    return step * scale, uncertainty.reshape(width, width) * np.outer(scale, scale)


def _batches(missing: np.ndarray) -> Iterator[Batch]:
    """Group the windows so that each pattern of gaps is inverted once, and many at a time."""
    sharing: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(missing.any(1)).tolist():
        sharing.setdefault(missing[row].tobytes(), []).append(row)
    alike: dict[tuple[int, int], list[list[int]]] = {}
    for group in sharing.values():
        alike.setdefault((len(group), int(missing[group[0]].sum())), []).append(group)
    for (_, size), groups in alike.items():
        for rows in np.array_split(groups, 1 + (len(groups) - 1) * size**2 // _BATCH_CELLS):
            yield rows, np.nonzero(missing[rows[:, 0]])[1].reshape(len(rows), size)
