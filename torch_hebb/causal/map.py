"""A recurrent network whose weights are the causal links that it has seen in a time series."""

import copy
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count, check_number
from torch_hebb._files import FORMAT_VERSION
from torch_hebb.causal.arguments import check_clamp, check_series, check_signal, per_node
from torch_hebb.causal.online import Online
from torch_hebb.causal.solver import Signal, Solver
from torch_hebb.nn.arguments import Device, check_dtype
from torch_hebb.nn.state import unpack
from torch_hebb.plasticity.update import DivergenceError
from torch_hebb.rules.description import describe, rebuild
from torch_hebb.rules.differential import TemporalRule
from torch_hebb.synapses.wiring import Wiring


class Link(NamedTuple):
    """An edge of a map: ``cause`` moves ``effect`` after ``lag`` steps."""

    cause: int
    effect: int
    lag: int
    weight: float


class CausalMap(nn.Module):
    """Learns from a stream which variables move which, and runs as a network of them.

    After Kosko, *Differential Hebbian learning*, whose e_ij is ``weight[j, i]``. With a ``rule``,
    the edges change step by step. Without one, the map keeps running sums and goes straight to
    where the error-correcting rule would settle. An edge is then the partial correlation of the
    effect with the earlier cause, given the rest of the past.

    Args:
        num_nodes: The number of variables.
        rule: ``DifferentialHebbian``, ``PlainHebbian`` or ``ErrorCorrecting``; None to solve.
        signal: Learn from the ``"changes"`` or from the ``"levels"``. By default it is the rule's
            own, or else ``"both"``: the levels, allowing for the latest changes.
        lags: How many lags to learn, from 1 on, or from the rule's own.
        standardize: Free the edges of the variables' units. Without it, a rule sees the series as
            it is, and solved edges are regression coefficients.
        mask: Which links may exist, ``[effect, cause]``; by default all between different nodes.
        self_connections: Whether the default mask has the diagonal. A node's own past is allowed
            for in learning either way.
        activation: f in :meth:`forward`; by default none, as in the paper.

    Attributes:
        weight: A frozen parameter, ``[effect, cause]``. Of several lags it holds the strongest.

    Example:
        >>> rain = torch.randn(500, generator=torch.Generator().manual_seed(0))
        >>> noise = torch.randn(500, generator=torch.Generator().manual_seed(1))
        >>> causal = CausalMap(2, lags=3)
        >>> causal.observe(torch.stack([rain, noise - rain.roll(2)], dim=1))
        >>> causal.links()[0]  # doctest: +ELLIPSIS
        Link(cause=0, effect=1, lag=2, weight=-0.7...)
    """

    mask: Tensor
    edges: Tensor

    def __init__(
        self,
        num_nodes: int,
        *,
        rule: TemporalRule | None = None,
        signal: Signal | None = None,
        lags: int = 1,
        standardize: bool = True,
        mask: Tensor | None = None,
        self_connections: bool = False,
        activation: nn.Module | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        n = self.num_nodes = check_count("num_nodes", num_nodes)
        self.signal, lags = check_signal(signal, rule), check_count("lags", lags)
        self.learner = (
            Solver(n, lags, standardize, self.signal)
            if rule is None
            else Online(n, lags, standardize, rule)
        )
        self.activation = nn.Identity() if activation is None else activation
        wiring = Wiring(
            shape=(n, n),
            dilution=0.0,
            mask=mask,
            plastic=None,
            cost=None,
            sparse=False,
            diagonal=self_connections,
        )
        # Kept until it has been in a real buffer, which one on the meta device is not.
        self._first_mask = wiring.buffers(torch.Generator())["mask"]
        weight = torch.empty(n, n, device=device, dtype=check_dtype(dtype))
        self.weight = nn.Parameter(weight, requires_grad=False)
        self.register_buffer("mask", torch.empty_like(weight, dtype=torch.bool))
        self.register_buffer("edges", weight.new_empty(lags, n, n))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget everything that has been observed."""
        if self._first_mask is not None and not self.mask.is_meta:
            self.mask.copy_(self._first_mask)
            self._first_mask = None
        self.weight.zero_()
        self.edges.zero_()
        self.learner.reset(self.weight.device)

    @property
    def rule(self) -> TemporalRule | None:
        """The rule that the map learns by, or None if it solves."""
        return self.learner.rule if isinstance(self.learner, Online) else None

    @property
    def lags(self) -> range:
        """The lags that the map learns."""
        first = 1 if self.rule is None else self.rule.lag
        return range(first, first + len(self.edges))

    @property
    def weight_by_lag(self) -> Tensor:
        """A copy of the edges, ``[lag, effect, cause]``, in the order of ``lags``."""
        return self._current_edges().where(self.mask, 0)

    def links(self, top: int | None = None) -> list[Link]:
        """The links that are not zero, strongest first, each at its strongest lag."""
        weight, position = _strongest(self.weight_by_lag.cpu())
        order = weight.abs().flatten().argsort(descending=True, stable=True)
        order = order[: int(weight.count_nonzero())]
        order = order if top is None else order[: check_count("top", top, least=0)]
        effect, cause = order // self.num_nodes, order % self.num_nodes
        columns = cause, effect, position[effect, cause] + self.lags[0], weight[effect, cause]
        return [Link(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    @torch.no_grad()
    def observe(self, series: Tensor) -> None:
        """Learn from ``(time, nodes)`` values that follow on from the last ones observed.

        Chunks give exactly the result of the whole. NaN is a missing value, skipped pairwise.
        """
        self._check_training()
        series = check_series(series, self.num_nodes)
        if not len(series):
            return
        state = self.learner.read()
        with torch.autocast("cpu", enabled=False):
            edges = self.learner.learn(state, series, self._current_edges().cpu(), self.mask.cpu())
        self.learner.write(state)
        self.edges.copy_(edges)
        self.weight.copy_(_strongest(self.edges)[0].where(self.mask, 0))

    @torch.no_grad()
    def new_trial(self) -> None:
        """Mark a break in the stream: no difference and no lag reaches across it."""
        self._check_training()
        state = self.learner.read()
        self.learner.break_off(state)
        self.learner.write(state)

    def forward(
        self,
        state: Tensor,
        observation: Tensor | float = 0.0,
        teacher: Tensor | float = 0.0,
        dt: float = 1.0,
    ) -> Tensor:
        """The states ``(..., nodes)`` after a time ``dt`` of Ċ = f(W C) − C + O + R: eq. 1."""
        if state.shape[-1:] != (self.num_nodes,):
            raise ValueError(
                f"expected states of shape (..., {self.num_nodes}), got {tuple(state.shape)}"
            )
        state = state.to(self.weight.dtype)
        drive = self.activation(nn.functional.linear(state, self.weight.where(self.mask, 0)))
        return state + dt * (drive - state + observation + teacher)

    @torch.no_grad()
    def run(
        self,
        steps: int,
        start: Tensor | float = 0.0,
        *,
        observation: Tensor | float = 0.0,
        teacher: Tensor | float = 0.0,
        clamp: Mapping[int, float] | None = None,
        dt: float = 1.0,
        learn: bool = False,
    ) -> Tensor:
        """Repeat :meth:`forward`, and return the states from ``start`` on, ``(steps + 1, nodes)``.

        Args:
            steps: How many, each of length ``dt``.
            start: The first state, ``(nodes,)``.
            observation: O, the sensors' input: constant, or ``(steps, nodes)``.
            teacher: R, an expert's input, likewise.
            clamp: What if these nodes were held at these values?
            dt: With 1, a step is C ← f(W C) + O + R.
            learn: Observe each state as it comes, as a trial of its own.
        """
        shape = check_count("steps", steps, least=0), self.num_nodes
        observation = per_node("observation", observation, shape, self.weight)
        teacher = per_node("teacher", teacher, shape, self.weight)
        state = per_node("start", start, shape[1:], self.weight)
        held, dt = check_clamp(clamp, self.num_nodes).to(self.weight), check_number("dt", dt, 0)
        states = self.weight.new_empty(steps + 1, self.num_nodes)
        before = copy.deepcopy(self.state_dict()) if learn else None
        try:
            if learn:
                self.new_trial()
            for step in range(steps + 1):
                if step:
                    state = self(state, observation[step - 1], teacher[step - 1], dt)
                states[step] = state = state.where(held.isnan(), held)
                if not state.isfinite().all():
                    raise DivergenceError(
                        f"the states ran away at step {step}; use a smaller dt or rate, or give "
                        "the map a bounded activation such as th.Tanh()"
                    )
                if learn:
                    self.observe(state)
        except DivergenceError:
            if before is not None:
                self.load_state_dict(before)
            raise
        return states

    @torch.no_grad()
    def forecast(self, steps: int, *, clamp: Mapping[int, float] | None = None) -> Tensor:
        """The next ``(steps, nodes)`` values that a solved map expects, in the series' own units.

        ``clamp`` asks what would follow if some nodes were held at given values from now on.
        """
        if not isinstance(self.learner, Solver):
            raise RuntimeError("only a map without a rule keeps what a forecast needs; use run()")
        steps, held = check_count("steps", steps, least=0), check_clamp(clamp, self.num_nodes)
        course = self.learner.forecast(self.learner.read(), self.mask.cpu(), steps, held)
        return course.to(self.weight)

    def _current_edges(self) -> Tensor:
        """With one lag, what a user has written into ``weight`` counts, as in any layer."""
        return self.edges if len(self.edges) > 1 else self.weight.where(self.mask, self.edges)

    def _check_training(self) -> None:
        if not self.training:
            raise RuntimeError(
                "the CausalMap is in eval() mode, where nothing may change: call train() first"
            )

    def _settings(self) -> dict[str, Any]:
        """What a stored state must agree with. The rule's other arguments come with the state."""
        return {
            "num_nodes": self.num_nodes,
            "rule": None if self.rule is None else type(self.rule).__name__,
            "signal": self.signal,
            "lags": list(self.lags),
            "standardize": bool(self.learner.standardize),
        }

    def get_extra_state(self) -> Tensor:
        header = {"format": FORMAT_VERSION, "map": self._settings(), "rule": describe(self.rule)}
        return torch.tensor(list(json.dumps(header).encode()), dtype=torch.uint8, device="cpu")

    def set_extra_state(self, packed: Tensor) -> None:
        rule = rebuild(unpack(packed)["rule"], self.rule)
        if isinstance(self.learner, Online) and isinstance(rule, TemporalRule):
            self.learner.rule = rule
        self._first_mask = None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (packed := state_dict.get(f"{prefix}_extra_state")) is not None:
            stored = unpack(packed).get("map", "another kind of layer")
            if stored != self._settings():
                raise RuntimeError(
                    f"the state is for {stored}, not for a CausalMap with {self._settings()}; "
                    "build the map with the arguments that it was saved with"
                )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        how = f"signal={self.signal!r}" if self.rule is None else f"rule={self.rule}"
        return f"{self.num_nodes}, {how}, lags={len(self.edges)}"


def _strongest(edges: Tensor) -> tuple[Tensor, Tensor]:
    """Of each pair's edges, the one that is largest in size, and its position among the lags."""
    position = edges.abs().argmax(0)
    return edges.gather(0, position[None])[0], position
