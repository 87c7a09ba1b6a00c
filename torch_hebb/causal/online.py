"""Learning a causal map by a local rule, one step after another."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hebb import kernels
from torch_hebb.causal.learner import Learner, Part, Signal, State
from torch_hebb.rules.differential import (
    DifferentialHebbian,
    ErrorCorrecting,
    PlainHebbian,
    TemporalRule,
)
from torch_hebb.synapses.dense import DenseSynapses
from torch_hebb.synapses.request import LARGEST_CHANGE, Request, Term
from torch_hebb.synapses.write import DivergenceError, write

BLOCK = 4096
"""The signal is prepared for this many steps at a time, which bounds the scratch memory."""

COMPILED_RULES = PlainHebbian, DifferentialHebbian, ErrorCorrecting
"""The compiled loop serves exactly these rules, in float32 or float64."""


class Online(Learner):
    """Gives each node one synapse for every lag, signal and cause, and applies a rule to them.

    To standardize, a signal is scaled by all that has been seen up to and including its own step.
    Nothing looks ahead, so it does not matter where the series is cut. With the signal "both", a
    node learns its next change from the changes and from the levels of its causes, and an edge is
    the stronger of those two synapses.
    """

    def __init__(
        self, num_nodes: int, lags: int, standardize: bool, signal: Signal, rule: TemporalRule
    ) -> None:
        super().__init__(num_nodes, lags, standardize, signal)
        self.rule, self.depth = rule, rule.lag + lags - 1

    @property
    def num_signals(self) -> int:
        """How many signals each node sends."""
        return 2 if self.signal == "both" else 1

    def parts(self) -> dict[str, Part]:
        n = self.num_nodes
        parts = {
            "change_sums": Part((3, n), "sum"),  # the count, the sum and the sum of squares
            "level_sums": Part((3, n), "sum"),  # the same, for the present trial
            "earlier_spread": Part((2, n), "sum"),  # the count and the scatter of earlier trials
            "origin": Part((n,), "value"),
            "last": Part((n,), "value"),
            "recent": Part((self.depth, self.num_signals * n), "value"),
            "steps": Part((), "count"),
        }
        both = {"synapses": Part((n, self.lags, 2, n), "sum")}
        return parts | both if self.signal == "both" else parts

    def learn(self, state: State, trials: Sequence[Tensor], edges: Tensor, mask: Tensor) -> Tensor:
        weight, rule = self._synaptic_weights(state, edges), self.rule
        # A node's own past has synapses too, or what it explains would be credited to others.
        present = mask[:, None, None].expand_as(weight).clone()
        present[:, 0 if rule.lag else 1 :].diagonal(dim1=0, dim2=3).fill_(True)
        shape, present, weight = weight.shape, present.flatten(1), weight.flatten(1).contiguous()
        synapses = DenseSynapses(
            weight.where(present, 0), present, None, present, label="the causal map"
        )
        inputs = max(int(present.sum(1).max()), 1)

        for number, trial in enumerate(trials):
            if number:
                self.end_trial(state)
            for rows in trial.split(BLOCK) if len(trial) else ():
                course = torch.cat([state["recent"], self._signals(state, rows.double())])
                steps = state["steps"] + torch.arange(len(rows), device="cpu")
                rates = rule.pace(steps, inputs) * (rule.rate / (inputs if rule.scaled else 1))
                self._update(synapses, course, rates)
                state["recent"], state["steps"] = course[len(rows) :], steps[-1] + 1
                self._check(synapses.weight)
        if self.signal == "both":
            state["synapses"] = synapses.weight.view(shape).double()
        return _stronger(synapses.weight.view(shape))

    def end_trial(self, state: State) -> None:
        count, total, squares = state["level_sums"]
        scatter = squares - total.square() / count.clamp(min=1)
        state["earlier_spread"] += torch.stack([(count - 1).clamp(min=0), scatter])
        blank = self.blank()
        state |= {name: blank[name] for name in ("level_sums", "origin", "last", "recent")}

    def _synaptic_weights(self, state: State, edges: Tensor) -> Tensor:
        """Return the weights, ``(effect, lag, signal, cause)``, with any edges set by hand."""
        given = edges.transpose(0, 1)[:, :, None]
        if self.signal != "both":
            return given
        kept = state["synapses"].to(edges.dtype)
        untouched = (_stronger(kept) == edges).transpose(0, 1)[:, :, None]
        return kept.where(untouched, torch.cat([given, torch.zeros_like(given)], dim=2))

    def _signals(self, state: State, rows: Tensor) -> Tensor:
        """Return the nodes' signals side by side. The first is the one that the rule predicts."""
        signals = [] if self.signal == "levels" else [self._changes(state, rows)]
        signals += [] if self.signal == "changes" else [self._levels(state, rows)]
        return torch.cat(signals, dim=1)

    def _changes(self, state: State, rows: Tensor) -> Tensor:
        """Return the changes. They stay uncentred, as Kosko's eq. 7 assumes."""
        changes, state["last"] = rows.diff(dim=0, prepend=state["last"][None]), rows[-1]
        if not self.standardize:
            return changes
        count, _, squares = _running_sums(state, "change_sums", changes)
        return _scaled(changes, squares / count.clamp(min=1))

    def _levels(self, state: State, rows: Tensor) -> Tensor:
        """Return the levels, measured from the mean of their own trial."""
        if not self.standardize:
            return rows
        # Summed as distances from the first value, so that a large offset costs no precision.
        first = rows.gather(0, rows.isnan().to(torch.uint8).argmin(0, keepdim=True))[0]
        state["origin"] = state["origin"].where(~state["origin"].isnan(), first)
        levels = rows - state["origin"]
        count, total, squares = _running_sums(state, "level_sums", levels)
        mean, (earlier_count, earlier_scatter) = total / count.clamp(min=1), state["earlier_spread"]
        scatter = squares - total * mean + earlier_scatter
        return _scaled(levels - mean, scatter / (count + earlier_count).clamp(min=1))

    def _update(self, synapses: DenseSynapses, course: Tensor, rates: Tensor) -> None:
        """Make one update for each rate. ``course`` has the signals from ``depth`` steps before."""
        rule, dtype = self.rule, torch.promote_types(synapses.weight.dtype, torch.float32)
        known, course, rates = ~course.isnan(), course.nan_to_num(0).to(dtype), rates.to(dtype)
        post, known = (t[self.depth :, : self.num_nodes].contiguous() for t in (course, known))
        pre = torch.cat([course[k : k + len(post)] for k in reversed(range(self.lags))], dim=1)

        if type(rule) in COMPILED_RULES and synapses.weight.dtype == dtype and kernels.enabled():
            from torch_hebb.causal.kernel import learn_in_turn

            tensors = synapses.weight, synapses.mask, post, known, pre, rates
            arguments: list[Any] = [tensor.numpy() for tensor in tensors]
            arguments += [float(rule.decay), isinstance(rule, ErrorCorrecting)]
            learn_in_turn(*arguments)
            return
        for step, rate in enumerate(rates):
            now = slice(step, step + 1)
            expected = synapses.weigh(synapses.conducting().to(dtype), pre[now])
            term = rule.law(post[now], pre[now], expected)
            factor = rate * known[now] * term.post
            decay = None if term.decay is None else (rate * term.decay).expand_as(factor)
            write(synapses, Request([Term(factor, torch.as_tensor(term.pre), decay)]))

    def _check(self, weight: Tensor) -> None:
        # Only a rule that reads its own weights can run away; a plain sum may just be large.
        limit = LARGEST_CHANGE if isinstance(self.rule, ErrorCorrecting) else torch.inf
        if not float(weight.abs().max()) < limit:
            advice = "" if self.standardize else ", or leave standardize on"
            raise DivergenceError(
                f"the edges are diverging under {self.rule!r}: lower its rate{advice}. "
                "Nothing of this series was learnt."
            )


def _stronger(weights: Tensor) -> Tensor:
    """Turn weights ``(effect, lag, signal, cause)`` into edges ``(lag, effect, cause)``."""
    return weights.gather(2, weights.abs().argmax(2, keepdim=True))[:, :, 0].transpose(0, 1)


def _running_sums(state: State, name: str, signal: Tensor) -> tuple[Tensor, ...]:
    """Advance ``state[name]``, and return the count, sum and sum of squares at each step."""
    known = ~signal.isnan()
    values = signal.where(known, 0)
    added = torch.stack([known.to(values.dtype), values, values.square()], dim=1)
    sums = torch.cat([state[name][None], added]).cumsum(0)[1:]
    state[name] = sums[-1]
    return sums.unbind(1)


def _scaled(signal: Tensor, variance: Tensor) -> Tensor:
    return signal / variance.where(variance > 0, 1).sqrt()
