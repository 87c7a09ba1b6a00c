"""Learning a causal map in closed form, from sums that are kept as the series goes by."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hebb.causal import baselines
from torch_hebb.causal.edges import Evidence, estimate_edges, forecast
from torch_hebb.causal.gaps import absorb
from torch_hebb.causal.granger import Significance, granger_tests
from torch_hebb.causal.learner import Learner, Part, State, damaged
from torch_hebb.causal.moments import HORIZON, Moments, Windows

CAPACITY = 8192
"""How many of the latest rows a solver holds as they are, unless it is made for a longer series."""

MOST_CELLS = 2**25
"""The windows of the rows that it holds then have at most this many values."""


class Solver(Learner):
    """Fits a vector autoregression to all that it has seen.

    It holds the latest rows. Whenever they fill its capacity, the older half is folded into sums.
    As that depends on the stream alone, even the rounding is the same however the series is cut.
    The signal "both" keeps a second set of sums, with one lag more.
    """

    capacity = CAPACITY

    @property
    def depths(self) -> dict[str, int]:
        """The number of lags in each set of sums."""
        return {"plain": self.lags} | ({"extended": self.lags + 1} if self.signal == "both" else {})

    @property
    def context(self) -> int:
        """How many rows are kept before the first one that is still to be summed."""
        return self.lags + (self.signal != "levels")

    def make_room(self, rows: int) -> None:
        """Set the capacity for so many rows, as far as the limits allow, before a state is made."""
        self.capacity = max(
            min(rows, MOST_CELLS // ((self.context + 1) * self.num_nodes)), CAPACITY
        )

    def parts(self) -> dict[str, Part]:
        n, length = self.num_nodes, self.context + self.capacity
        parts = {
            "rows": Part((length, n), "value"),
            "clock": Part(
                (length + 1,), "count"
            ),  # the step within the trial, also of the next row
            "held": Part((), "count"),
        }
        for name, depth in self.depths.items():
            width = (depth + 1) * n + 1
            parts |= {
                f"{name}_scatter": Part((width, width), "sum"),
                f"{name}_imputed": Part((width, width), "sum"),
                f"{name}_pairs": Part((n, n), "count"),
                f"{name}_closed": Part((HORIZON + 2,), "count"),
                f"{name}_open_length": Part((), "count"),
                f"{name}_open_mean": Part((width,), "value"),
            }
        return parts

    def learn(self, state: State, trials: Sequence[Tensor], edges: Tensor, mask: Tensor) -> Tensor:
        for number, trial in enumerate(trials):
            if number:
                self.end_trial(state)
            self._append(state, trial)
        evidence, _ = self._evidence(state, may_pool=True)
        return torch.from_numpy(estimate_edges(evidence, mask.numpy(), self.standardize))

    def end_trial(self, state: State) -> None:
        state["clock"][self._end(state)] = 0

    def significance(
        self, mask: Tensor, rate: float, robust: bool | None, names: Sequence[str], strict: bool
    ) -> Significance:
        """Test every link, with an intercept for each trial whether or not the weights have one."""
        evidence, samples = self._evidence(self.read(), may_pool=False)
        return granger_tests(evidence, samples, mask.numpy(), rate, robust, names, strict)

    def forecast(self, mask: Tensor, steps: int, held: Tensor) -> Tensor:
        """Return the expected course, with each node fixed at its value in ``held`` unless NaN."""
        state = self.read()
        end = self._end(state)
        past, age = state["rows"][end - self.context : end], int(state["clock"][end])
        if not age or past[-1].where(held.isnan(), held).isnan().any():
            raise ValueError(
                "a forecast starts from the last row observed, which must be of the present trial "
                "and have every node that is not clamped; observe such a row first"
            )
        past[:-age], past[-1] = torch.nan, past[-1].where(~past[-1].isnan(), held)
        evidence, _ = self._evidence(state, may_pool=True)
        course = past.numpy(), held.expand(steps, -1).numpy()
        changes = self.signal == "changes"
        return torch.from_numpy(forecast(evidence, mask.numpy(), self.lags, *course, changes))

    def _end(self, state: State) -> int:
        return self.context + int(state["held"])

    def _append(self, state: State, series: Tensor) -> None:
        rows, clock = state["rows"], state["clock"].numpy()
        while len(series):
            if state["held"] == self.capacity:
                self._fold(state, self.capacity // 2)
            start = self._end(state)
            count = min(len(series), len(rows) - start)
            rows[start : start + count], series = series[:count], series[count:]
            clock[start : start + count + 1] = clock[start] + np.arange(count + 1)
            state["held"] += count

    def _fold(self, state: State, count: int) -> None:
        """Move the oldest ``count`` rows into the sums."""
        for name, depth in self.depths.items():
            moments, _ = absorb(_moments(state, name), self._windows(state, depth, count))
            state |= _entries(moments, name)
        for values, blank in ((state["rows"].numpy(), np.nan), (state["clock"].numpy(), 0)):
            values[:-count], values[-count:] = values[count:], blank
        state["held"] -= count

    def _windows(self, state: State, depth: int, count: int) -> Windows:
        rows, clock = (state[name].numpy()[: self.context + count] for name in ("rows", "clock"))
        if self.signal != "changes":
            return Windows.of(rows, clock, depth, self.context)
        # Taking differences has removed each trial's level already.
        return Windows.of(np.diff(rows, axis=0), clock[1:] - 1, depth, self.context - 1).pooled()

    def _evidence(self, state: State, may_pool: bool) -> tuple[Evidence, list[Windows]]:
        """Return the moments of all rows, and the centred windows of those that are still held."""
        folded = [_moments(state, name) for name in self.depths]
        windows = [self._windows(state, d, int(state["held"])) for d in self.depths.values()]
        may_pool = may_pool and self.signal == "both" and not folded[0].rows
        if may_pool and baselines.share_a_level(windows[0]):
            windows = [part.pooled() for part in windows]
        moments, samples = zip(*map(absorb, folded, windows), strict=True)
        return Evidence(*moments), list(samples)

    def checked(self, stored: Mapping[str, Any]) -> State:
        rows = stored.get("rows")
        if isinstance(rows, Tensor) and rows.ndim == 2:
            self.make_room(len(rows) - self.context)
        state = super().checked(stored)
        if state["held"] > self.capacity or state["held"] % 1:
            raise damaged("learner.held", f"must be a whole number of at most {self.capacity}")
        for name in self.depths:
            if (state[f"{name}_scatter"].diagonal() < 0).any():
                raise damaged(f"learner.{name}_scatter", "holds a negative variance")
        return state


def _moments(state: State, name: str) -> Moments:
    return Moments(*(state[f"{name}_{field}"].numpy() for field in Moments._fields))


def _entries(moments: Moments, name: str) -> State:
    return {f"{name}_{field}": torch.from_numpy(part) for field, part in moments._asdict().items()}
