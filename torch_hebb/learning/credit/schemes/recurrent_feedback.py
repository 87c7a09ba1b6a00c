"""Credit that also passes the recurrent synapses, so that fast neurons learn to bridge a delay."""

from typing import Literal

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count, check_number
from torch_hebb.learning.credit import Assignment, Call, Route
from torch_hebb.learning.credit.recurrent_call import RecurrentCall
from torch_hebb.learning.credit.schemes.feedback import Feedback
from torch_hebb.learning.credit.slopes import through
from torch_hebb.nn.rnn.layer import DilutedRNN
from torch_hebb.nn.rnn.slopes import Leak
from torch_hebb.rules.base import Rule

STRENGTH = 30.0
"""How much more a slow trace counts than a fast one, since each hop loses most of the credit."""


class RecurrentFeedback(Feedback):
    """:class:`Feedback` in which the recurrent synapses of a :class:`DilutedRNN` have feedback too.

    Use it when a memory must outlast the neurons' time constants. When the reward comes, the
    credit h_0 of the rates hops a few times through the feedback synapses B of J, each time by the
    neurons' mean slopes in the trial. It acts on a slow trace s of each synapse, beside
    what the modulator m asks of the usual trace e:

        h_k = (mean slope · h_(k−1)) B,    H = h_1 + … + h_hops
        s_ij ← s_ij + (dt / τ) (slope_i e_ij − s_ij),    Δw_ij ∝ m_i e_ij + 30 H_i s_ij

    Both traces run forward in time. The idea is that of Liu et al., *Biologically-plausible
    backpropagation through arbitrary timespans via local neuromodulators* (2022). It serves the
    layer's own leaky neurons, and needs each trial whole, in one call.

    Args:
        network: Any module, or named modules to run one after another.
        hops: How many recurrent synapses the credit passes.
        tau: The time constant τ of the slow traces, in seconds. It should be near the delay.
        rule: As for :class:`Feedback`.
        start: Likewise, but the default is the mirror, from which it learns much sooner.
        fixed: Likewise.
    """

    def __init__(
        self,
        network: nn.Module | dict[str, nn.Module],
        *,
        hops: int = 4,
        tau: float = 1.0,
        rule: Rule | None = None,
        start: Literal["random", "mirror"] | None = "mirror",
        fixed: bool = False,
    ) -> None:
        self.hops, self.tau = check_count("hops", hops), check_number("tau", tau, 0)
        super().__init__(network, rule=rule, start=start, fixed=fixed)

    def connect(self, route: Route) -> None:
        rnns = [each for each in self.modules() if isinstance(each, DilutedRNN)]
        if any(rnn.tau is None for rnn in rnns):
            raise ValueError(
                "RecurrentFeedback serves a DilutedRNN's own leaky neurons; use th.Feedback for a "
                "layer that was given neurons"
            )
        returning = [*route.returning, *(rnn.recurrent for rnn in rnns)]
        super().connect(route._replace(returning=returning))

    def assign(self, assignment: Assignment) -> None:
        def learn(call: Call, modulator: Tensor) -> None:
            if isinstance(call, RecurrentCall) and call.learns:
                modulator = modulator + STRENGTH * self._of_slow_traces(call)
            assignment.learn(call, modulator)

        assignment.propagate(self.send_back, learn)

    def _of_slow_traces(self, call: RecurrentCall) -> Tensor:
        """Return the modulator that asks of the usual traces what the hops ask of the slow ones."""
        rnn, record = call.module, call.record
        if record.previous is not None or any(record.earlier):
            raise RuntimeError(
                "RecurrentFeedback keeps no slow traces from one call of a DilutedRNN to the next; "
                "give each trial whole, and call reset_state() before it if the layer is stateful"
            )
        slope = through(rnn.activation, record.drive, record.post, torch.ones_like(call.credit))
        running = record.cells.running
        counts = torch.ones_like(slope) if running is None else running[..., None]
        mean_slope = (slope * counts).sum(1, keepdim=True) / counts.sum(1, keepdim=True)
        hop, heard = call.credit, torch.zeros_like(slope)
        for _ in range(self.hops):
            hop = rnn.recurrent.send_back(record.post, mean_slope * hop, rnn.recurrent.feedback)
            heard += hop
        rate = heard.new_full((rnn.hidden_size,), record.cells.dt / max(self.tau, record.cells.dt))
        return slope * Leak(rate, heard.shape[1], running).shares(heard).steps

    def extra_repr(self) -> str:
        return ", ".join(filter(None, [f"hops={self.hops}, tau={self.tau}", super().extra_repr()]))
