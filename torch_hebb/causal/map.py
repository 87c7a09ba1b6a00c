"""A recurrent network whose weights are the causal links that it has seen in a time series."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count, check_number
from torch_hebb._files.tensors import as_stored_type, check_stored, is_finite
from torch_hebb._stored import Pickled, headers, migrate
from torch_hebb._stored.causal import accepted_settings
from torch_hebb.causal.arguments import (
    check_clamp,
    check_series,
    check_signal,
    check_trials,
    per_node,
)
from torch_hebb.causal.granger import Significance
from torch_hebb.causal.lags import choose_lags
from torch_hebb.causal.learner import Learner, Signal, as_bits, damaged
from torch_hebb.causal.markers import Missing, check_missing, screen_chunk, screen_study
from torch_hebb.causal.online import Online
from torch_hebb.causal.solver import Solver
from torch_hebb.nn.arguments import Device, check_dtype
from torch_hebb.rules.description import describe, rebuild
from torch_hebb.rules.differential import TemporalRule
from torch_hebb.synapses.dense import DenseSynapses
from torch_hebb.synapses.request import Request
from torch_hebb.synapses.wiring import Wiring
from torch_hebb.synapses.write import DivergenceError, check_change, write


class Link(NamedTuple):
    """An edge of a map: ``cause`` moves ``effect`` after ``lag`` steps."""

    cause: int
    effect: int
    lag: int
    weight: float


class CausalMap(Pickled, nn.Module):
    """Learns from a stream which variables move which, and runs as a network of them.

    A link is Granger causality: the past of the cause helps to predict the effect, given the past
    of all other variables. Without a ``rule``, the map keeps running sums and solves a vector
    autoregression, which is not local learning. With a rule, each edge changes step by step from
    the signals of its own two nodes, after Kosko, *Differential Hebbian learning*, whose e_ij is
    ``weight[j, i]``.

    Args:
        num_nodes: The number of variables.
        rule: ``DifferentialHebbian``, ``PlainHebbian`` or ``ErrorCorrecting``, or None to solve.
        signal: Whether to learn from the ``"levels"`` of the series, from their ``"changes"``, or
            from ``"both"``. The default is "both" for the solver and for a standardized
            ``ErrorCorrecting()``, and otherwise the signal that the rule is defined on.
        lags: The number of lags to learn, from 1 on, or from the rule's own lag.
        standardize: Whether to make the edges independent of the variables' units. Solved edges
            are then partial correlations, and otherwise regression coefficients.
        mask: Which links may exist, as ``[effect, cause]``. By default all do that join two
            different nodes.
        self_connections: Whether the default mask includes the diagonal. Learning allows for a
            node's own past either way.
        activation: The function f of :meth:`forward`. By default there is none, as in the paper.
        missing: The numbers that mark a missing value, such as ``[-999]``, or False for none. By
            default :meth:`observe` refuses −999 and its like, and :meth:`from_series` treats
            markers and slips as ``read_series`` does.

    Attributes:
        weight: A frozen parameter, ``[effect, cause]``, with each pair's strongest edge.

    Example:
        >>> rain = torch.randn(500, generator=torch.Generator().manual_seed(0))
        >>> noise = torch.randn(500, generator=torch.Generator().manual_seed(1))
        >>> causal = CausalMap(2, lags=3)
        >>> causal.observe(torch.stack([rain, noise - rain.roll(2)], dim=1))
        >>> causal.links()[0]  # doctest: +ELLIPSIS
        Link(cause=0, effect=1, lag=2, weight=-0...)
        >>> causal.significance().significant.tolist()
        [[False, False], [True, False]]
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
        missing: Missing = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        n = self.num_nodes = check_count("num_nodes", num_nodes)
        self.signal, lags = check_signal(signal, rule, standardize), check_count("lags", lags)
        self.learner = _learner(n, lags, standardize, self.signal, rule)
        self.activation = nn.Identity() if activation is None else activation
        self.missing: Missing = check_missing(missing)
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

    @classmethod
    def from_series(cls, series: Any, *, lags: int | None = None, **options: Any) -> Self:
        """Make a map that fits a whole study, and let it observe the study.

        Args:
            series: One series of shape ``(time, nodes)``, or several trials or subjects, as a list
                of such series or as one array of shape ``(trials, time, nodes)``.
            lags: The number of lags. By default it is the longest lag, up to 12, that lowers
                Schwarz's criterion or has a clearly significant coefficient.
            options: Further arguments of :class:`CausalMap`.
        """
        trials = screen_study(check_trials(series), options.get("missing"))
        if lags is None:
            arrays = [trial.double().numpy() for trial in trials]
            lags = choose_lags(arrays, changes=options.get("signal") == "changes")
        causal = cls(trials[0].shape[1], lags=lags, **options)
        if isinstance(causal.learner, Solver):
            causal.learner.make_room(sum(map(len, trials)))
            causal.reset_parameters()
        causal._learn(trials)
        return causal

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget everything that has been observed."""
        if self._first_mask is not None and not self.mask.is_meta:
            self.mask.copy_(self._first_mask)
            self._first_mask = None
        self.weight.zero_()
        self.edges.zero_()
        self.learner.install(self.learner.blank(), self.weight.device)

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
        """Return the links that are not zero, strongest first, each at its strongest lag."""
        weight, position = _strongest(self.weight_by_lag.cpu())
        order = weight.abs().flatten().argsort(descending=True, stable=True)
        order = order[: int(weight.count_nonzero())]
        order = order if top is None else order[: check_count("top", top, least=0)]
        effect, cause = order // self.num_nodes, order % self.num_nodes
        columns = cause, effect, position[effect, cause] + self.lags[0], weight[effect, cause]
        return [Link(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    def significance(
        self,
        false_discovery_rate: float = 0.05,
        *,
        robust: bool | None = None,
        names: Sequence[str] | None = None,
        strict: bool = True,
    ) -> Significance:
        """Give each link of a solved map a p-value, and say which links are significant.

        The test is Granger's F-test that no lag of the cause helps to predict the effect. A link
        whose test could not be taken at face value gets NaN, and a warning gives the cause.

        Args:
            false_discovery_rate: The share of false links to tolerate among the significant ones.
            robust: Whether to allow for heavy tails, unequal variances and autocorrelated
                residuals. By default that is done if the residuals show any of them, or if the
                test needs an extra lag or the completion of gaps.
            names: The names of the nodes, for the warnings.
            strict: With False, those links get their doubtful p-values.
        """
        solver = self._solver("a test of significance", "observe the series with such a map too")
        rate = check_number("false_discovery_rate", false_discovery_rate, 0, 1)
        labels = [f"node {node}" for node in range(self.num_nodes)] if names is None else [*names]
        if len(labels) != self.num_nodes:
            raise ValueError(f"expected {self.num_nodes} names, one a node, got {len(labels)}")
        return solver.significance(self.mask.cpu(), rate, robust, labels, strict)

    def observe(self, series: Tensor) -> None:
        """Learn from ``(time, nodes)`` values that follow on from the last ones observed.

        Chunks give exactly the result of the whole. NaN, a masked cell and pandas' NA are missing
        values, and no lag reaches across a row in which all are missing.
        """
        self._check_training()
        series = screen_chunk(check_series(series, self.num_nodes), self.missing)
        if len(series):
            self._learn([series])

    @torch.no_grad()
    def _learn(self, trials: Sequence[Tensor]) -> None:
        state, mask = self.learner.read(), self.mask.cpu()
        with torch.autocast("cpu", enabled=False):
            edges = self.learner.learn(state, trials, self._current_edges().cpu(), mask)
            edges = edges.to(torch.promote_types(self.weight.dtype, torch.float32))
            _assign(self.edges, edges, torch.ones_like(self.edges, dtype=torch.bool))
            _assign(self.weight, _strongest(edges)[0], self.mask)
        self.learner.write(state)

    @torch.no_grad()
    def new_trial(self) -> None:
        """Begin a new trial or subject, which has its own level, and which no lag reaches into."""
        self._check_training()
        state = self.learner.read()
        self.learner.end_trial(state)
        self.learner.write(state)

    def forward(
        self,
        state: Tensor,
        observation: Tensor | float = 0.0,
        teacher: Tensor | float = 0.0,
        dt: float = 1.0,
    ) -> Tensor:
        """Advance states ``(..., nodes)`` by a time ``dt`` of eq. 1, Ċ = f(W C) − C + O + R."""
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
            steps: The number of steps.
            start: The first state, of shape ``(nodes,)``.
            observation: The sensors' input O, either constant or of shape ``(steps, nodes)``.
            teacher: An expert's input R, in the same form.
            clamp: Nodes to hold fixed, with their values.
            dt: The length of a step. With 1, a step is C ← f(W C) + O + R.
            learn: Whether to observe each state as it comes, as a trial of its own.
        """
        shape = check_count("steps", steps, least=0), self.num_nodes
        observation = per_node("observation", observation, shape, self.weight)
        teacher = per_node("teacher", teacher, shape, self.weight)
        state = per_node("start", start, shape[1:], self.weight)
        held, dt = self._like_weight(check_clamp(clamp, self.num_nodes)), check_number("dt", dt, 0)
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
        """Return the next ``(steps, nodes)`` values that a solved map expects, in their own units.

        ``clamp`` asks what would follow if some nodes were held at given values from now on.
        """
        solver = self._solver("a forecast", "use run()")
        steps, held = check_count("steps", steps, least=0), check_clamp(clamp, self.num_nodes)
        return self._like_weight(solver.forecast(self.mask.cpu(), steps, held))

    def _solver(self, purpose: str, advice: str) -> Solver:
        if not isinstance(self.learner, Solver):
            raise RuntimeError(f"only a map without a rule keeps what {purpose} needs; {advice}")
        return self.learner

    def _like_weight(self, values: Tensor) -> Tensor:
        """Round on the CPU first, since the device may have no float64."""
        return values.to(self.weight.dtype).to(self.weight.device)

    def _current_edges(self) -> Tensor:
        """With one lag, what a user has written into ``weight`` counts, as in any layer."""
        return self.edges if len(self.edges) > 1 else self.weight.where(self.mask, self.edges)

    def _check_training(self) -> None:
        if not self.training:
            raise RuntimeError(
                "the CausalMap is in eval() mode, where nothing may change: call train() first"
            )
        if not isinstance(self.weight, nn.Parameter):
            raise RuntimeError(
                "the weight of this CausalMap is computed from other tensors, as by pruning, so "
                "what it learns would be lost; remove that, and rule links out with mask="
            )

    def _settings(self) -> dict[str, Any]:
        """Return what a stored state must agree with. The rule's arguments come with the state."""
        return {
            "num_nodes": self.num_nodes,
            "rule": None if self.rule is None else type(self.rule).__name__,
            "signal": self.signal,
            "lags": list(self.lags),
            "standardize": bool(self.learner.standardize),
        }

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the learner as its buffers, so that no internal class is named."""
        attributes = super().__getstate__()
        buffers = dict(self.learner.named_buffers())
        packed = {"rule": self.rule, "standardize": self.learner.standardize, "buffers": buffers}
        return attributes | {"_modules": self._modules | {"learner": None}, "_packed": packed}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        packed, lags, device = vars(self).pop("_packed"), len(self.edges), self.edges.device
        learner = _learner(self.num_nodes, lags, packed["standardize"], self.signal, packed["rule"])
        state = learner.blank() if self.edges.is_meta else learner.checked(packed["buffers"])
        learner.install(state, device)
        self.learner = learner.train(self.training)

    def get_extra_state(self) -> Tensor:
        return headers.pack({"map": self._settings(), "rule": describe(self.rule)})

    def set_extra_state(self, packed: Tensor) -> None:
        self._first_mask = None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Check all of a stored state before any of it loads."""
        own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        learner = self._stored_learner(own.get(headers.KEY))
        for name in own.keys() & {"weight", "mask", "edges"}:
            stored = check_stored(prefix + name, own[name], getattr(self, name).shape)
            if name == "mask":
                state_dict[prefix + name] = as_stored_type(prefix + name, stored, torch.bool)
            elif not is_finite(stored, self.weight.dtype):
                raise damaged(name, f"is not finite in {self.weight.dtype}")
        inner = f"{prefix}learner."
        buffers = {k.removeprefix(inner): v for k, v in state_dict.items() if k.startswith(inner)}
        if (
            self.weight.is_meta
            and own
            and not (buffers and own.keys() >= {"weight", "mask", "edges"})
        ):
            raise RuntimeError(
                "a CausalMap on the meta device needs a whole state; to load a part of one, first "
                "call to_empty() and reset_parameters()"
            )
        if buffers and not any(getattr(bits, "is_meta", False) for bits in buffers.values()):
            described = {"map": self._settings() | {"signal": learner.signal}, "learner": buffers}
            migrated = migrate("causal state", described, headers.version_of(own))
            state = learner.checked(migrated["learner"])
            for name in buffers:
                del state_dict[inner + name]
            state_dict |= {inner + name: bits for name, bits in as_bits(state).items()}
            learner.install(state, self.weight.device)
            self.learner, self.signal = learner.train(self.training), learner.signal
        elif isinstance(self.learner, Online) and isinstance(learner, Online):
            self.learner.rule = learner.rule
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _stored_learner(self, packed: Tensor | None) -> Learner:
        """Return a learner, as yet without a state, for a stored header that fits this map."""
        rule, settings = self.rule, self._settings()
        if packed is not None:
            header = headers.unpack(packed)
            stored = header.get("map", "another kind of layer")
            if stored != (settings := accepted_settings(settings, stored)):
                raise RuntimeError(
                    f"the state is for {stored}, not for a CausalMap with {settings}; "
                    "build the map with the arguments that it was saved with"
                )
            rebuilt = rebuild(header.get("rule"), rule)
            if type(rebuilt) is not type(rule) or getattr(rebuilt, "lag", 1) != self.lags[0]:
                raise damaged("rule", "does not agree with its settings")
            rule = rebuilt
        standardize, signal = settings["standardize"], settings["signal"]
        return _learner(self.num_nodes, len(self.lags), standardize, signal, rule)

    def extra_repr(self) -> str:
        how = f"signal={self.signal!r}" if self.rule is None else f"rule={self.rule}"
        return f"{self.num_nodes}, {how}, lags={len(self.edges)}"


def _learner(
    num_nodes: int, lags: int, standardize: bool, signal: Signal, rule: TemporalRule | None
) -> Learner:
    settings = num_nodes, lags, standardize, signal
    return Solver(*settings) if rule is None else Online(*settings, rule)


def _assign(weight: Tensor, values: Tensor, mask: Tensor) -> None:
    """Write ``values`` as a change from zero, so that the old weights leave no rounding error."""
    synapses = DenseSynapses(weight, mask, None, mask, label="the causal map")
    change = Request(
        values=values.to(weight.device, copy=True, memory_format=torch.contiguous_format)
    )
    check_change(synapses.with_weight(torch.zeros_like(weight)), change)
    weight.zero_()
    write(synapses, change)


def _strongest(edges: Tensor) -> tuple[Tensor, Tensor]:
    """Return each pair's edge of the largest size, and its position among the lags."""
    position = edges.abs().argmax(0)
    return edges.gather(0, position[None])[0], position
