"""Q(λ) on a sparse code, with one learning layer."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from torch_hebb.agents import compiled, networks
from torch_hebb.agents.actions import Categorical, Policy
from torch_hebb.agents.learner import Learner, Outcome, check_error
from torch_hebb.agents.masks import Legal
from torch_hebb.agents.normalizers import ReturnScale, Standardizer, Statistics
from torch_hebb.agents.observations import ObservationEncoder
from torch_hebb.agents.pathways import SparsePathway
from torch_hebb.agents.settings import Settings

FAMILIAR = {"table": 10, "sparse": 40}
"""The number of visits after which the learning rate and exploration begin to fall."""

LEAST_RATE = 0.03
"""The share of the learning rate that always remains, so that a changing world is followed."""

LEAST_OPTIMISM = 0.1
"""The value of an untried action is at least this share of the largest return."""

LARGEST_TABLE = 2**24


class QLearning(Learner):
    """Watkins's Q(λ), with Dutch traces and optimism about what has not been tried.

        Q(s, a) = Q₀ + Σ_j w_aj x_j,    δ = r + γ max_b Q(s′, b) − Q(s, a),    Δw = δ e
        e_aj ← γλ e_aj + α (1 − γλ Σ_k e_ak x_k) x_j / Σ_k x_k

    x is a binary code of the observation. Q₀ is the best discounted return so far, which is what an
    untried action is expected to give. The learning rate α and the chance of a random action fall
    as the inverse square root of how often the code's neurons have been active.

    Attributes:
        pathway: The layers and their traces.
        visits: How often each action was taken while each neuron was active.
    """

    def __init__(
        self, encoder: ObservationEncoder, policy: Policy, settings: Settings, seeds: networks.Seeds
    ) -> None:
        super().__init__()
        if not isinstance(policy, Categorical):
            raise ValueError(
                f"the {settings.network} network needs Discrete actions; use network='deep', or "
                "wrap an environment with Box actions in gymnasium.wrappers.DiscretizeAction"
            )
        self.encoder, self.policy, self.settings = encoder, policy, settings
        expansion, self.standardizer = None, None
        if settings.network == "sparse":
            expansion = networks.expansion(encoder.features, settings, seeds)
            self.standardizer = Standardizer(encoder.features)
        elif encoder.states > LARGEST_TABLE:
            raise ValueError(
                f"a table needs discrete observations with at most {LARGEST_TABLE:,} states, and "
                f"these have {encoder.states:.3g}; use network='sparse' or 'deep'"
            )
        neurons = int(encoder.states) if expansion is None else expansion.out_features
        readout = networks.action_values(neurons, settings.winners or 1, policy.outputs, seeds)
        self.pathway = SparsePathway(expansion, readout, settings.discount * settings.trace_decay)
        self.returns = ReturnScale(settings.discount)
        self.visits = Statistics(neurons, policy.outputs)
        self._compiled: compiled.CompiledSparse | None = None
        self._active, self._estimate = np.zeros(0, np.int64), 0.0

    @contextmanager
    def running(self, *, anew: bool) -> Iterator[None]:
        with compiled.standing_in(
            "network", compiled.CompiledSparse, self.pathway
        ) as self._compiled:
            try:
                yield
            finally:
                self._compiled = None

    @property
    def _path(self) -> compiled.CompiledSparse | SparsePathway:
        return self._compiled or self.pathway

    def _code(self, observation: Any, *, counts: bool) -> np.ndarray:
        if self.standardizer is None:
            return np.array([self.encoder.state(observation)])
        if counts:
            return self._path.expand(self._standardized(self.standardizer, observation))
        return self._path.expand(self.standardizer.standardize(self.encoder.vector(observation)))

    def start(self, observation: Any) -> None:
        self._active = self._code(observation, counts=True)
        self._path.clear()
        self.returns.start_episode()

    def choose(self, rng: np.random.Generator, legal: Legal) -> tuple[Any, float]:
        path, active = self._path, self._active
        values = path.read(active).tolist()
        visits = (self.visits.values[active].sum(0) / len(active)).tolist()
        allowed = range(len(values)) if legal is None else np.flatnonzero(legal).tolist()
        greatest = max(values[index] for index in allowed)
        greedy = [index for index in allowed if values[index] == greatest]
        chance = self.settings.exploration * self._novelty(sum(visits))
        options = allowed if rng.random() < chance else greedy
        index = options[int(rng.random() * len(options))]
        if values[index] < greatest:
            path.clear()  # earlier choices do not answer for what follows a random one
        rate = self.settings.rate * max(self._novelty(visits[index]), LEAST_RATE)
        path.record(active, index, rate * (1 - path.eligibility(active, index)))
        self.visits.values[active, index] += 1
        self._estimate = values[index]
        return self.policy.action(index), _entropy(chance, len(greedy), len(allowed))

    def _novelty(self, visits: float) -> float:
        return (1 + visits / FAMILIAR[self.settings.network]) ** -0.5

    def learn(self, observation: Any, reward: float, terminated: bool, legal: Legal) -> Outcome:
        self._active = self._code(observation, counts=True)
        returns = self.returns
        believed = returns.update(reward)
        # Values are in units of the first reward. Until it comes, any optimism explores alike.
        unit, optimism = returns.unit or 1.0, 1.0
        if returns.unit:
            optimism = max(returns.best, LEAST_OPTIMISM * returns.largest) / unit
        value, target = optimism + self._estimate, reward / unit
        if not terminated:
            values = self._path.read(self._active)
            ahead = optimism + float((values if legal is None else values[legal]).max())
            target += self.settings.discount * ahead
        error = check_error(target - value) if believed else 0.0
        self._path.modulate(error)
        return Outcome(error * unit, value * unit)

    def best(self, observation: Any, legal: Legal) -> Any:
        active = self._code(observation, counts=False)
        values, tried = self._path.read(active), self.visits.values[active].any(0)
        tried = tried if legal is None else tried & legal
        # An untried action has only optimism to recommend it.
        return self.policy.best(values, tried if tried.any() else legal)


def _entropy(chance: float, greedy: int, actions: int) -> float:
    """Return the entropy of an ε-greedy policy under which several actions tie as the best."""
    rare = chance / actions
    common = rare + (1 - chance) / greedy
    return -sum(n * p * math.log(p) for n, p in [(greedy, common), (actions - greedy, rare)] if p)
