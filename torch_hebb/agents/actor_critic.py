"""An actor and a critic, in which every layer learns from the one prediction error."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from torch_hebb.agents import compiled, networks
from torch_hebb.agents.actions import Gaussian, policy_for
from torch_hebb.agents.images import Image, image_in
from torch_hebb.agents.learner import Learner, Outcome, check_error
from torch_hebb.agents.masks import Legal
from torch_hebb.agents.normalizers import Errors, ReturnScale, Standardizer
from torch_hebb.agents.observations import ObservationEncoder
from torch_hebb.agents.pathways import DeepPathway
from torch_hebb.agents.settings import Settings
from torch_hebb.agents.spaces import Spaces
from torch_hebb.learning.credit import CreditScheme, mirrored_feedback
from torch_hebb.learning.credit.schemes.feedback import Feedback
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.conv import DilutedConv2d
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.rules.normalized import NormalizedThreeFactor


class Pace(NamedTuple):
    """How the steps of learning are sized.

    Attributes:
        a: The learning rates are multiplied by √(a / (steps + b)), or by 0.1 if that is more.
        b: The steps over which they hardly fall.
        window: The steps that running means cover. It must span several episodes.
        history: The steps that δ's root mean square covers instead, once an episode has terminated.
        floor: The least that δ is divided by, as a share of the typical return.
        limit: The largest size of δ after that division, which softens a rare failure.

    Once a task is mastered, δ is mostly noise, and full-sized steps would carry the policy away. A
    floor prevents them, and so does a history that includes the large errors of the beginning.
    Where no episode terminates, there is no fall to risk, and a long history only slows learning.
    """

    a: float
    b: float
    window: int
    history: float
    floor: float = 0.0
    limit: float = math.inf


DISCRETE = Pace(100_000, 100_000, window=1000, history=1000)
"""The history is short, since the first of a task's rare rewards give errors of any size."""

RECURRENT = DISCRETE._replace(floor=0.1)
"""A memory is easily lost. Feed-forward networks learn too slowly with this floor."""

CONTINUOUS = Pace(50_000, 2000, window=20_000, history=math.inf, limit=10.0)
"""A continuous action's mean has far to go at first, while a softmax would saturate at that pace.

A body that has fallen over stays so for its whole episode. Inputs that are centred on less than
that would hide the fall from the synapses.
"""

_ONE = np.ones(1)


class ActorCritic(Learner):
    """Actor-critic with eligibility traces, as in Sutton and Barto (2018), section 13.6.

        δ = r + γ V(s′) − V(s),    e_ij ← γλ e_ij + g_i x_j,    Δw_ij ∝ δ e_ij

    g is a neuron's credit from its feedback synapses: in the critic, for the value, and in the
    actor, for the log-probability of the action. Rewards are divided by the root mean square of the
    discounted return, and δ by its own, so that the step size does not depend on the task. An
    unlikely action adds a bonus to the actor's δ, which on average raises the entropy.

    Attributes:
        actor: The network that chooses, with its traces.
        critic: The network that predicts the return, with its traces.
    """

    _remembers = False  # whether the actor has a recurrent layer

    def __init__(
        self,
        encoder: ObservationEncoder,
        spaces: Spaces,
        settings: Settings,
        seeds: networks.Seeds,
        actor: nn.Module | None,
        critic: nn.Module | None,
    ) -> None:
        super().__init__()
        image = image_in(spaces.observation_space, least_side=1)
        policy = policy_for(spaces.action_space, settings.action_noise)
        self.encoder, self.policy, self.settings = encoder, policy, settings
        _check_network("network", actor, encoder.features, image, policy.outputs)
        _check_network("critic", critic, encoder.features, image, 1)
        own = [set(each.parameters()) if each else set() for each in (actor, critic)]
        if own[0] & own[1]:
            raise ValueError("network and critic share a layer; give each its own layers")
        self.actor = self._pathway(actor, image, policy.outputs, settings.rate, seeds)
        self.critic = self._pathway(critic, image, 1, settings.critic_rate, seeds)
        self._remembers = bool(self.actor.recurrent_layers())
        self.standardizer = Standardizer(encoder.features)
        self.returns = ReturnScale(settings.discount)
        self.errors = Errors()
        self._compiled: tuple[compiled.CompiledStack | None, ...] = None, None
        self._input = np.zeros(encoder.features)
        self._value = self._span = self._surprise = 0.0

    def _pathway(
        self,
        network: nn.Module | None,
        image: Image | None,
        outputs: int,
        rate: float,
        seeds: networks.Seeds,
    ) -> DeepPathway:
        features, settings = self.encoder.features, self.settings
        if network is None:
            network = networks.deep(features, image, outputs, settings, seeds)
        if not isinstance(network, CreditScheme):
            rule = NormalizedThreeFactor(rate, 0.0, self._pace.window, saturation=None)
            network = Feedback(network, rule=rule)
            # An agent's steps are too small, and have no decay, to align feedback that is random.
            for layer in network.modules():
                if isinstance(layer, PlasticLayer) and layer.feedback is not None:
                    layer.feedback.copy_(mirrored_feedback(layer))
        decay = settings.discount * settings.trace_decay
        return DeepPathway(network, decay, image if _takes_images(network) else None)

    @contextmanager
    def running(self, *, anew: bool) -> Iterator[None]:
        for pathway in (self.actor, self.critic) if anew else ():
            for layer in pathway.recurrent_layers():
                layer.reset_state()
        stack, features = compiled.CompiledStack, self.encoder.features
        with (
            compiled.standing_in("actor", stack, self.actor, features) as actor,
            compiled.standing_in("critic", stack, self.critic, features) as critic,
        ):
            self._compiled = actor, critic
            try:
                yield
            finally:
                self._compiled = None, None

    @property
    def _paths(self) -> tuple[compiled.CompiledStack | DeepPathway, ...]:
        return self._compiled[0] or self.actor, self._compiled[1] or self.critic

    @property
    def _pace(self) -> Pace:
        if isinstance(self.policy, Gaussian):
            return CONTINUOUS
        return RECURRENT if self._remembers else DISCRETE

    def _see(self, observation: Any) -> None:
        self._input = self._standardized(self.standardizer, observation)

    def start(self, observation: Any) -> None:
        self._see(observation)
        for path in self._paths:
            path.clear()
        self.returns.start_episode()
        self._value = self._paths[1].respond(self._input).item()
        self._span = 0.0

    def choose(self, rng: np.random.Generator, legal: Legal) -> tuple[Any, float]:
        actor, critic = self._paths
        outputs = actor.respond(self._input)
        check_error(sum(outputs.tolist()))
        decision = self.policy.sample(outputs, rng, legal)
        self._surprise = decision.surprise
        actor.record(decision.credit)
        critic.record(_ONE)
        return decision.action, decision.entropy

    def learn(self, observation: Any, reward: float, terminated: bool, legal: Legal) -> Outcome:
        self._see(observation)
        actor, critic = self._paths
        believed = self.returns.update(reward)
        unit, value = self.returns.rms or 1.0, self._value
        self._value = 0.0 if terminated else critic.respond(self._input).item()
        target = reward / unit + self.settings.discount * self._value
        error = check_error(target - value) if believed else 0.0
        signal, scale = self._normalized(error, terminated)
        actor.modulate(signal + self.settings.exploration * self._surprise, scale)
        critic.modulate(signal, scale)
        return Outcome(error * unit, value * unit)

    def _normalized(self, error: float, terminated: bool) -> tuple[float, float]:
        """Return δ over its root mean square, and what multiplies the learning rates."""
        self._span = self.actor.traces.decay * self._span + 1
        count, square, span, terminations = self.errors.values.tolist()
        a, b, window, history, floor, limit = self._pace
        weight = 1 / min(count + 1, history if terminations else window)
        square += weight * (error * error - square)
        span += weight * (self._span - span)
        self.errors.values[:] = count + 1, square, span, terminations + terminated
        annealed = max(math.sqrt(a / (count + b)), 0.1)
        signal = min(max(error / (max(math.sqrt(square), floor) or 1.0), -limit), limit)
        # The rule's step grows as the root of the number of steps that a trace spans.
        return signal, annealed / math.sqrt(span)

    def best(self, observation: Any, legal: Legal) -> Any:
        x = self.standardizer.standardize(self.encoder.vector(observation))
        return self.policy.best(self.actor.consult(x), legal)

    def forget(self) -> None:
        self.actor.forget()


def _takes_images(network: nn.Module) -> bool:
    """Return whether a network's first module works on images."""
    first = next(module for module in network.modules() if _is_stage(module))
    return type(first).__name__.endswith("2d") or isinstance(first, DilutedConv2d)


def _is_stage(module: nn.Module) -> bool:
    return isinstance(module, PlasticLayer) or not any(True for _ in module.children())


def _check_network(
    name: str, network: nn.Module | None, features: int, image: Image | None, outputs: int
) -> None:
    """Refuse a user's network that does not fit the spaces, before a wrapper changes its rules."""
    if network is None:
        return
    if not isinstance(network, nn.Module):
        raise TypeError(f"{name} must be an nn.Module, got {type(network).__name__}")
    if any(isinstance(module, Choice) for module in network.modules()):
        raise ValueError(
            f"the agent draws the action itself, so end {name} in activation=nn.Identity(), not in "
            "th.Choice()"
        )
    image = image if _takes_images(network) else None
    inputs = (1, features) if image is None else (1, *image.shape)
    wanted = f"{name} must map inputs of shape {inputs} to outputs of shape (1, {outputs})"
    try:
        shape = DeepPathway(network, 0.0, image).consult(np.zeros(features)).shape  # type: ignore[arg-type]
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{wanted}, but: {error}") from error
    if shape != (outputs,):
        raise ValueError(f"{wanted}, got {(1, *shape)}")
