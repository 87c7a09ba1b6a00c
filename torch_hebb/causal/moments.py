"""The sums of products from which a vector autoregression is solved.

A window is one time step together with the ``depth`` steps before it. Its columns are x(t),
x(t − 1), ..., x(t − depth), each with one entry a node, and last the time t within the trial.
"""

from typing import NamedTuple, Self

import numpy as np

RESOLUTION = 1e-11
"""A variance below this share of the whole is rounding error."""

HORIZON = 50
"""The number of steps over which the bias of short trials is followed."""


class Windows(NamedTuple):
    """The windows of a stretch of rows, in the order of time."""

    values: np.ndarray
    trial: np.ndarray
    """The trial of each window. Trial 0 began before the stretch."""
    last_trial: int
    num_nodes: int

    @classmethod
    def of(cls, rows: np.ndarray, clock: np.ndarray, depth: int, start: int) -> Self:
        """Return the windows that end at ``rows[start:]``, and span no break and no empty row.

        ``clock`` counts the steps since the beginning of each row's trial.
        """
        steps, nodes = len(rows) - start, rows.shape[1]
        values = np.empty((steps, (depth + 1) * nodes + 1))
        whole, empty = clock[start:] >= depth, np.isnan(np.fmax.reduce(rows.T.copy()))
        for lag in range(depth + 1):
            values[:, lag * nodes : (lag + 1) * nodes] = rows[start - lag :][:steps]
            whole &= ~empty[start - lag :][:steps]
        values[:, -1] = clock[start:]
        trial = np.cumsum(clock[start:] == 0)
        return cls(values, trial, int(trial.max(initial=0)), nodes).select(whole)

    @property
    def lengths(self) -> np.ndarray:
        """The number of windows in each trial."""
        return np.bincount(self.trial, minlength=self.last_trial + 1).astype(float)

    def select(self, chosen: np.ndarray) -> Self:
        """Return the windows for which ``chosen`` is true."""
        if chosen.all():
            return self
        return self._replace(values=self.values[chosen], trial=self.trial[chosen])

    def pooled(self) -> Self:
        """Return the same windows as one trial, so that they share one level."""
        return self._replace(trial=np.zeros_like(self.trial), last_trial=0)

    def by_lag(self, values: np.ndarray) -> np.ndarray:
        """View an array that is shaped like ``values`` as ``(windows, lags, nodes)``."""
        lags = (values.shape[1] - 1) // self.num_nodes
        return values[:, :-1].reshape(len(values), lags, self.num_nodes)

    def trial_sums(self, values: np.ndarray) -> np.ndarray:
        """Add up the rows of ``values``, one for each window, within every trial."""
        sums = np.zeros((self.last_trial + 1, values.shape[1]))
        first = np.flatnonzero(np.diff(self.trial, prepend=-1))
        if len(first) > 1:
            sums[self.trial[first]] = np.add.reduceat(values, first, dtype=float)
        elif len(first):  # far faster for one long trial
            sums[self.trial[0]] = np.ones(len(values)) @ values
        return sums


class Moments(NamedTuple):
    """All that a regression needs to know of any number of windows."""

    scatter: np.ndarray
    """The sums of products of the columns, each measured from its mean within the trial."""
    imputed: np.ndarray
    """The part of ``scatter`` that stands for the uncertainty of missing values."""
    pairs: np.ndarray
    """For ``[effect, cause]``, the windows that have the effect and the cause one step before."""
    closed: np.ndarray
    """:func:`trial_counts` of the trials that have ended."""
    open_length: np.ndarray
    """The number of windows in the last trial, which may go on."""
    open_mean: np.ndarray
    """The mean of those windows, and NaN for a column that has had no value."""

    @classmethod
    def empty(cls, num_nodes: int, depth: int) -> Self:
        """Return the moments of no windows."""
        width = (depth + 1) * num_nodes + 1
        square, pairs = (width, width), np.zeros((num_nodes, num_nodes))
        unknown, closed = np.full(width, np.nan), np.zeros(HORIZON + 2)
        return cls(np.zeros(square), np.zeros(square), pairs, closed, np.zeros(()), unknown)

    @property
    def counts(self) -> np.ndarray:
        """:func:`trial_counts` of all trials."""
        return self.closed + trial_counts(self.open_length.reshape(1))

    @property
    def rows(self) -> float:
        """The number of windows."""
        return float(self.counts[0])

    @property
    def trials(self) -> float:
        """The number of trials that have a window, each of which takes an intercept."""
        return float(self.counts[1])

    @property
    def freedom(self) -> float:
        """The degrees of freedom that the intercepts leave."""
        return self.rows - self.trials

    @property
    def coverage(self) -> np.ndarray:
        """``pairs`` as a share of all windows."""
        return self.pairs / max(self.rows, 1)

    @property
    def varies(self) -> np.ndarray:
        """Whether each node has values, and is not constant within every trial."""
        return self.scatter.diagonal()[:-1].reshape(-1, len(self.pairs)).sum(0) > 0

    def trial_means(self, windows: Windows) -> np.ndarray:
        """Return the means of the trials that ``windows`` continue or begin, or NaN for none."""
        sums = windows.trial_sums(windows.values)
        if np.isnan(sums).any():
            sums = windows.trial_sums(np.nan_to_num(windows.values))
            counts = windows.trial_sums(~np.isnan(windows.values))
        else:
            counts = windows.lengths[:, None] * np.ones_like(sums)
        counts[0] += self.open_length * ~np.isnan(self.open_mean)
        sums[0] += self.open_length * np.nan_to_num(self.open_mean)
        return sums / np.where(counts > 0, counts, np.nan)

    def extended(self, windows: Windows) -> tuple[Self, np.ndarray]:
        """Return the moments with ``windows`` added, and the windows less their trials' means.

        A missing value counts as the mean. ``imputed`` and ``pairs`` are left to the caller.
        """
        lengths, means = windows.lengths, self.trial_means(windows)
        lengths[0] += self.open_length
        centred = windows.values - (means[windows.trial] if windows.last_trial else means)
        centred[np.isnan(centred)] = 0
        shift = np.nan_to_num(self.open_mean - means[0])
        scatter = centred.T @ centred + self.open_length * np.outer(shift, shift)
        constant = scatter.diagonal() <= 1e-24 * (lengths @ np.nan_to_num(means) ** 2)
        scatter[constant], scatter[:, constant], centred[:, constant] = 0, 0, 0
        extended = self._replace(
            scatter=self.scatter + scatter,
            closed=self.closed + trial_counts(lengths[:-1]),
            open_length=np.array(lengths[-1]),
            open_mean=means[-1],
        )
        return extended, centred


def trial_counts(lengths: np.ndarray) -> np.ndarray:
    """Summarize the lengths T of trials as Σ T, and as Σ max(T − k, 0) / T for k from 0 on."""
    lengths, times = np.unique(lengths[lengths > 0], return_counts=True)
    overlaps = times @ (1 - np.arange(HORIZON + 1) / lengths[:, None]).clip(min=0)
    return np.append(times @ lengths, overlaps)


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Return 1 / ``values`` where they are positive, and 0 elsewhere."""
    return 1 / np.where(values > 0, values, np.inf)
