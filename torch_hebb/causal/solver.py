"""Learning a causal map in closed form, from sums that are kept as the series goes by."""

from typing import Literal

import torch
from torch import Tensor

from torch_hebb.causal.learner import Learner, State, check_sums, first_known
from torch_hebb.causal.regression import (
    Fit,
    Moments,
    pairwise_sums,
    partial_correlation,
    regress,
    support,
)

Signal = Literal["both", "changes", "levels"]

BLOCK = 1024
"""Rows are summed in blocks of this many, counted from the start of the stream and not of the
chunk. So the rounding, too, is the same however the series is cut."""


class Solver(Learner):
    """Predicts each node's change from the past of its possible causes, and of itself.

    The terms of a step t are, for every node, in this order:

        Δx(t);  x(t − 1), unless the signal is changes;  Δx(t − 1), Δx(t − 2), ...

    They span the same space as x(t − 1), x(t − 2), ..., but are far less alike, which keeps the
    regression sound when values are missing. The signal "both" takes one change more than the
    lags call for, and lets it count as far as the data support it. It is never reported: it only
    keeps a cause's momentum from being credited to its neighbours.
    """

    def __init__(self, num_nodes: int, lags: int, standardize: bool, signal: Signal) -> None:
        super().__init__(num_nodes, lags, standardize)
        self.signal = signal
        self.depth = lags + (signal != "levels")
        self.terms = self.depth + (signal != "changes")

    def blank(self) -> dict[str, tuple[tuple[int, ...], float]]:
        width = self.terms * self.num_nodes
        return {
            "sums": ((4, width, width), 0.0),
            "origin": ((self.num_nodes,), torch.nan),
            "recent": ((self.depth + BLOCK, self.num_nodes), torch.nan),
            "waiting": ((), 0.0),
        }

    def learn(self, state: State, series: Tensor, edges: Tensor, mask: Tensor) -> Tensor:
        self._take(state, series)
        return self._solve(self._moments(state), mask)[0]

    def break_off(self, state: State) -> None:
        self._take(state, torch.full_like(state["origin"], torch.nan)[None])

    def forecast(self, state: State, mask: Tensor, steps: int, held: Tensor) -> Tensor:
        """The course that the regression expects next, with the nodes in ``held`` not NaN fixed."""
        rows = state["recent"][int(state["waiting"]) :][: self.depth]
        if rows[-1].where(held.isnan(), held).isnan().any():
            raise ValueError(
                "a forecast starts from the last row observed, which must have every node that "
                "is not clamped; observe such a row first"
            )
        moments = self._moments(state)
        slope = self._solve(moments, mask)[1]
        drift, usual = moments.mean[: self.num_nodes], moments.mean[self.num_nodes :]
        course = torch.cat([rows, rows.new_zeros(steps, self.num_nodes)])
        for step in range(steps):
            window = course[step : step + self.depth + 1]
            past = self._terms(window, state["origin"])[0, 1:].flatten()
            expected = window[-2] + drift + slope @ (past - usual).nan_to_num(0)
            window[-1] = expected.where(held.isnan(), held)
        return course[self.depth :]

    def _take(self, state: State, series: Tensor) -> None:
        recent, taken = state["recent"], 0
        while taken < len(series):
            waiting = int(state["waiting"])
            rows = series[taken : taken + BLOCK - waiting]
            recent[self.depth + waiting :][: len(rows)] = rows
            state["origin"] = first_known(state["origin"], recent)
            taken += len(rows)
            state["waiting"] += len(rows)
            if state["waiting"] == BLOCK:
                state["sums"] += self._sums(state)
                recent[: self.depth] = recent[BLOCK:].clone()
                recent[self.depth :] = torch.nan
                state["waiting"].zero_()

    def _terms(self, rows: Tensor, origin: Tensor) -> Tensor:
        """``(steps, terms, nodes)``, for each row that has ``depth`` others before it."""
        steps, changes = len(rows) - self.depth, rows.diff(dim=0)
        terms = [changes[start : start + steps] for start in reversed(range(self.depth))]
        if self.signal != "changes":
            terms.insert(1, rows[self.depth - 1 : -1] - origin)
        return torch.stack(terms, dim=1)

    def _sums(self, state: State) -> Tensor:
        terms = self._terms(state["recent"][: self.depth + int(state["waiting"])], state["origin"])
        if terms.sum().isnan():
            # A step that reaches over an empty row, as between two trials, is left out as a whole.
            terms = terms[~terms.isnan().all(2).any(1)]
        return pairwise_sums(terms.flatten(1))

    def _moments(self, state: State) -> Moments:
        sums = state["sums"] + self._sums(state)
        check_sums(sums)
        return Moments.of(sums)

    def _solve(self, moments: Moments, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The edges, and the slopes of each node's change on all the other terms."""
        n = self.num_nodes
        edges = moments.mean.new_zeros(self.lags, n, n)
        slopes = moments.mean.new_zeros(n, self.terms * n)
        allowed = mask.clone().fill_diagonal_(True)
        patterns, pattern_of = allowed.unique(dim=0, return_inverse=True)
        for number, pattern in enumerate(patterns):  # without a mask, one solve serves all nodes
            effects, causes = (pattern_of == number).nonzero()[:, 0], pattern.nonzero()[:, 0]
            features = torch.cat([term * n + causes for term in range(1, self.terms)])
            for fit, share in self._fits(moments, effects, features):
                found = self._edges(fit, effects, causes)
                edges[:, effects[:, None], causes] += share[:, None] * found
                used = features[: fit.slope.shape[1]]
                slopes[effects[:, None], used] += share[:, None] * fit.slope
        return edges, slopes[:, n:]

    def _fits(
        self, moments: Moments, effects: Tensor, features: Tensor
    ) -> list[tuple[Fit, Tensor]]:
        """The regressions, each with its share in every effect's result."""
        causes = len(features) // (self.terms - 1)
        short = regress(moments, effects, features[: self.lags * causes])
        determined = (short.spare >= 1).to(short.slope.dtype)
        if self.signal != "both":
            return [(short, determined)]
        long = regress(moments, effects, features)
        share = support(short, long)
        return [(short, determined - share), (long, share)]

    def _edges(self, fit: Fit, effects: Tensor, causes: Tensor) -> Tensor:
        """From slopes on the terms to one edge for each lag, ``(lags, effects, causes)``."""
        slope = fit.slope.unflatten(1, (-1, len(causes)))
        terms = slope.shape[1]
        # holds[lag, term]: how much of the signal at that lag is in that term.
        holds = torch.eye(self.lags, terms, dtype=slope.dtype, device="cpu")
        if self.signal != "changes":  # Δx(t − k) = x(t − k) − x(t − k − 1)
            holds[1:] *= -1
            holds.diagonal(1).fill_(1)
        edges = torch.einsum("lt,etc->lec", holds, slope)
        if self.signal != "changes":  # the target was x(t) − x(t − 1)
            edges[0] += effects[:, None] == causes
        if not self.standardize:
            return edges
        own = fit.precision.view(terms, len(causes), terms, len(causes)).diagonal(dim1=1, dim2=3)
        precision = torch.einsum("ls,stc,lt->lc", holds, own, holds)
        return partial_correlation(edges, precision[:, None], fit.residual[:, None])
