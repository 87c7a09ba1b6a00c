"""Learning a causal map by a local rule, one step after another."""

from typing import Any

import torch
from torch import Tensor

from torch_hebb import kernels
from torch_hebb.causal.learner import Learner, State, check_sums, first_known
from torch_hebb.rules.base import Factors
from torch_hebb.rules.differential import (
    DifferentialHebbian,
    ErrorCorrecting,
    PlainHebbian,
    TemporalRule,
)
from torch_hebb.synapses.change import LARGEST_CHANGE, Change
from torch_hebb.synapses.dense import DenseSynapses
from torch_hebb.synapses.write import DivergenceError, write

BLOCK = 4096
"""The signal is prepared for this many steps at a time, which bounds the scratch memory."""


class Online(Learner):
    """Gives each node one synapse for every cause and lag, and applies a rule to them.

    To standardize, a signal is scaled by all that has been seen up to and including its own step.
    Nothing looks ahead, so it does not matter where the series is cut.
    """

    def __init__(self, num_nodes: int, lags: int, standardize: bool, rule: TemporalRule) -> None:
        super().__init__(num_nodes, lags, standardize)
        self.rule, self.depth = rule, rule.lag + lags - 1

    def blank(self) -> dict[str, tuple[tuple[int, ...], float]]:
        return {
            "sums": ((3, self.num_nodes), 0.0),
            "origin": ((self.num_nodes,), torch.nan),
            "last": ((self.num_nodes,), torch.nan),
            "recent": ((self.depth, self.num_nodes), torch.nan),
            "steps": ((), 0.0),
        }

    def learn(self, state: State, series: Tensor, edges: Tensor, mask: Tensor) -> Tensor:
        n, rule = self.num_nodes, self.rule
        # A node's own past has synapses too, or what it explains would be credited to others.
        present = mask.expand(self.lags, n, n).clone()
        present[0 if rule.lag else 1 :].diagonal(dim1=1, dim2=2).fill_(True)
        present, weight = (t.transpose(0, 1).flatten(1).contiguous() for t in (present, edges))
        synapses = DenseSynapses(weight.where(present, 0), present, None, present)
        inputs = max(int(present.sum(1).max()), 1)

        for rows in series.split(BLOCK):
            course = torch.cat([state["recent"], self._signal(state, rows.to(state["last"]))])
            steps = state["steps"] + torch.arange(len(rows), device="cpu")
            rates = rule.pace(steps, inputs) * (rule.rate / (inputs if rule.scaled else 1))
            self._update(synapses, course, rates)
            state["recent"], state["steps"] = course[len(rows) :], steps[-1] + 1
            self._check(synapses.weight)
        return synapses.weight.unflatten(1, (self.lags, n)).transpose(0, 1)

    def break_off(self, state: State) -> None:
        state["last"].fill_(torch.nan)
        state["recent"].fill_(torch.nan)

    def _signal(self, state: State, rows: Tensor) -> Tensor:
        signal = rows.diff(dim=0, prepend=state["last"][None]) if self.rule.differential else rows
        state["last"] = rows[-1]
        if not self.standardize:
            return signal
        if not self.rule.differential:
            state["origin"] = first_known(state["origin"], rows)
            signal = signal - state["origin"]
        known = ~signal.isnan()
        values = signal.where(known, 0)
        added = torch.stack([known.to(values.dtype), values, values.square()], dim=1)
        sums = torch.cat([state["sums"][None], added]).cumsum(0)[1:]
        check_sums(sums[-1])
        state["sums"] = sums[-1]
        mean, variance = (sums[:, 1:] / sums[:, :1].clamp(min=1)).unbind(1)
        if not self.rule.differential:  # changes stay uncentred, as Kosko's eq. 7 assumes
            signal, variance = signal - mean, variance - mean.square()
        return signal / variance.where(variance > 0, 1).sqrt()

    def _update(self, synapses: DenseSynapses, course: Tensor, rates: Tensor) -> None:
        """One update for each rate. ``course`` has the signal from ``depth`` steps before."""
        rule, dtype = self.rule, torch.promote_types(synapses.weight.dtype, torch.float32)
        known, course, rates = ~course.isnan(), course.nan_to_num(0).to(dtype), rates.to(dtype)
        post, known = course[self.depth :], known[self.depth :]
        pre = torch.cat([course[k : k + len(post)] for k in reversed(range(self.lags))], dim=1)

        built_in = type(rule) in (PlainHebbian, DifferentialHebbian, ErrorCorrecting)
        if built_in and synapses.weight.dtype == dtype and kernels.enabled():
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
            decay = None if term.decay is None else (rate * term.decay).expand_as(term.post)
            write(synapses, Change([Factors(rate * known[now] * term.post, term.pre, decay)]))

    def _check(self, weight: Tensor) -> None:
        # Only a rule that reads its own weights can run away; a plain sum may just be large.
        limit = LARGEST_CHANGE if isinstance(self.rule, ErrorCorrecting) else torch.inf
        if not float(weight.abs().max()) < limit:
            advice = "" if self.standardize else ", or leave standardize on"
            raise DivergenceError(
                f"the edges are diverging under {self.rule!r}: lower its rate{advice}. "
                "Nothing of this series was learnt."
            )
