"""The agent: a learner, the spaces that it works in, and the episode that it is in."""

import copy
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_hebb import _files
from torch_hebb._checks import check_count
from torch_hebb._stored import Pickled, headers, migrate
from torch_hebb._stored.agents import fitting_learner
from torch_hebb.agents import copies, environments, evaluation, film, stored, wrappers
from torch_hebb.agents.actions import policy_for
from torch_hebb.agents.actor_critic import ActorCritic
from torch_hebb.agents.fingerprint import fingerprint
from torch_hebb.agents.learner import Learner
from torch_hebb.agents.masks import legal_actions
from torch_hebb.agents.observations import ObservationEncoder
from torch_hebb.agents.progress import Progress
from torch_hebb.agents.q_learning import QLearning
from torch_hebb.agents.settings import Settings, kind_of_network, suitable_network
from torch_hebb.agents.spaces import Spaces
from torch_hebb.learning.credit import CreditScheme


@dataclass
class _Episode:
    """An episode under way. It has a fingerprint if :meth:`Agent.learn` left off in it."""

    action: Any
    entropy: float
    total: float = 0.0
    fingerprint: list[Any] | None = None


class Agent(Pickled, nn.Module):
    """Learns to control a Gymnasium environment online, from each step once.

    Its synapses hold eligibility traces, and a reward-prediction error is the one global signal
    that turns them into changes. There is no replay buffer and no autograd. Observations and
    rewards may have any scale. A setting that is left at None gets the default of the network.
    With Box actions, the defaults also follow the environment's ``dt``, its seconds per step.

    Args:
        env: An environment or its id. A loop of your own needs only the pair
            ``(observation_space, action_space)``.
        network: ``"table"`` and ``"sparse"`` learn action values in one layer, from a one-hot code
            or a sparse expansion. ``"deep"`` is an actor and a critic inside :class:`Feedback`.
            ``"auto"`` chooses by the spaces. A module serves as the actor: it maps the flattened,
            standardized observation to one output for each option of a discrete action, or two
            for each element of a Box. If it begins with a convolution, it gets the image with its
            channels first.
        critic: A module with one output, in place of the critic that the agent would build.
        recurrent: Whether the actor and the critic each have a :class:`DilutedRNN` as memory.
        hidden: The sizes of the hidden layers that the agent builds. With ``recurrent``, the first
            is the recurrent one.
        winners: How many neurons of the sparse expansion fire.
        dilution: The share of synapses that are absent between hidden neurons.
        rate: The learning rate of the action values, or of the actor.
        critic_rate: The learning rate of the critic.
        discount: γ, the worth of a reward that comes one step later.
        trace_decay: λ. Eligibility traces fade by γλ at each step.
        exploration: With action values, the chance of a random action in a new situation. With an
            actor, the weight of the bonus for entropy.
        seed: Fixes the network, the exploration and the environment's first reset. By default it
            is drawn from torch's global generator.
        channels: The filters of each convolution that the agent builds for an image or a grid.
            With ``()`` it reads the pixels as a list of features.
        action_noise: The initial standard deviation of a Box action, as a share of half its range.
        strict: Whether to refuse an ``"action_mask"`` that comes with Box actions, which no agent
            can obey.

    Attributes:
        env: The environment of :meth:`learn`, or None.
        settings: The settings, with the defaults filled in.
        learner: The module that holds the layers, the traces and the normalizers.

    Example:
        >>> agent = Agent(gym.make("FrozenLake-v1", is_slippery=False), seed=0).learn(3000)
        >>> agent.evaluate(episodes=1)
        [1.0]
    """

    learner: Learner

    def __init__(
        self,
        env: gym.Env | str | tuple[gym.Space, gym.Space],
        network: str | nn.Module = "auto",
        *,
        critic: nn.Module | None = None,
        recurrent: bool = False,
        hidden: int | Sequence[int] | None = None,
        winners: int | None = None,
        dilution: float | None = None,
        rate: float | None = None,
        critic_rate: float | None = None,
        discount: float | None = None,
        trace_decay: float | None = None,
        exploration: float | None = None,
        seed: int | None = None,
        channels: int | Sequence[int] | None = None,
        action_noise: float | None = None,
        strict: bool = True,
    ) -> None:
        super().__init__()
        self.strict = strict
        self.env = None if isinstance(env, tuple) else environments.checked(env)
        self.spaces = Spaces(*env) if isinstance(env, tuple) else Spaces.of(self.env)
        encoder = ObservationEncoder(self.spaces[0])
        actor = None if isinstance(network, str) else network
        for name, module, value in [("rate", actor, rate), ("critic_rate", critic, critic_rate)]:
            if isinstance(module, CreditScheme) and value is not None:
                raise ValueError(f"a {type(module).__name__} has its own rule; set {name} in that")
        kind = kind_of_network(network, critic, recurrent) or suitable_network(encoder, self.spaces)
        self.settings = Settings.of(
            kind,
            self.spaces,
            environments.time_step(self.env),
            discount=discount,
            hidden=hidden,
            winners=winners,
            dilution=dilution,
            rate=rate,
            critic_rate=critic_rate,
            trace_decay=trace_decay,
            exploration=exploration,
            channels=channels,
            action_noise=action_noise,
        )
        chosen = {"hidden": hidden, "channels": channels, "action_noise": action_noise}
        self._given = [name for name, value in chosen.items() if value is not None]
        if seed is None:
            seed = int(torch.randint(2**31, (), device="cpu"))
        self.seed = check_count("seed", seed, least=0)
        # Gymnasium seeds its generator with the bare seed, and exploration must not mirror it.
        self._rng = np.random.default_rng([self.seed, 1])
        seeds = (int(self._rng.integers(2**62)) for _ in itertools.count())
        own = {"network": actor, "critic": critic}
        self._own = [name for name, module in own.items() if module is not None]
        self.learner = _learner(self.spaces, self.settings, seeds, own)
        self.progress = Progress()
        self._waiting: wrappers.Statistics | None = None  # loaded, and in no environment yet
        self._episode: _Episode | None = None
        self._seeded = False

    @property
    def steps(self) -> int:
        """The number of steps that the agent has learnt from."""
        return self.progress.counts["steps"]

    @property
    def episodes(self) -> int:
        """The number of training episodes that have ended."""
        return self.progress.counts["episodes"]

    @property
    def returns(self) -> list[float]:
        """The undiscounted returns of the last 100 training episodes, oldest first."""
        return list(self.progress.returns)

    def metrics(self) -> dict[str, float]:
        """Return the mean of :attr:`returns`, and running means over the last thousand steps.

        The keys are ``"return"``, once an episode has ended, ``"reward"``, ``"prediction_error"``
        (its absolute value), ``"value"`` and ``"entropy"``.
        """
        return self.progress.metrics()

    def learn(
        self, steps: int, *, progress: bool = False, on_episode: Callable[[Self], Any] | None = None
    ) -> Self:
        """Act and learn in the environment, and return the agent.

        A later call goes on in the same episode, unless the environment was used in between.

        Args:
            steps: How many steps to take.
            progress: Whether to show a progress bar with the running return.
            on_episode: Is called with the agent after each episode, and ends the call by returning
                True.
        """
        env, end = self._environment(None), self.steps + check_count("steps", steps, least=0)
        if self._episode is not None and self._episode.fingerprint != fingerprint(env):
            self._episode = None
        with tqdm(total=steps, unit="step", disable=not progress) as bar:
            while self.steps < end:
                before = self.steps
                self._run(env, min(end - before, 1000), pause=on_episode is not None)
                if progress:
                    shown = "return" if self.episodes else "reward"
                    bar.set_postfix({shown: self.metrics()[shown]}, refresh=False)
                    bar.update(self.steps - before)
                if on_episode is not None and self._episode is None and _is_true(on_episode(self)):
                    break
        if self._episode is not None:
            self._episode.fingerprint = fingerprint(env)
        return self

    def _run(self, env: gym.Env, steps: int, *, pause: bool) -> None:
        """Take so many steps, or with ``pause`` stop at the end of an episode."""
        with self._learning(), wrappers.metered(env) as meter:
            for _ in range(steps):
                if (episode := self._episode) is None:
                    episode = self._start(*self._reset(env))
                    if meter is not None:
                        meter.take()  # a wrapper may have taken steps of its own in the reset
                results = environments.step(env, episode.action)
                self._step(episode, *results, None if meter is None else meter.take())
                if pause and self._episode is None:
                    return

    def _reset(self, env: gym.Env) -> tuple[Any, Any]:
        # A resumed run must not meet the first episodes again, so its seed is another.
        results = environments.reset(env, None if self._seeded else self.seed + self.steps)
        self._seeded = True
        return results

    def start(self, observation: Any, info: Mapping[str, Any] | None = None) -> Any:
        """Begin an episode in a loop of your own, and return the first action.

        The arguments are the results of ``env.reset``. An ``"action_mask"`` in ``info`` is obeyed.
        """
        with self._learning():
            return self._start(observation, info).action

    def step(
        self,
        observation: Any,
        reward: float,
        terminated: bool = False,
        truncated: bool = False,
        info: Mapping[str, Any] | None = None,
    ) -> Any:
        """Learn from what followed the last action, and return the next, or None at the end.

        The arguments are the results of ``env.step``. After ``terminated`` nothing more is to be
        had; after ``truncated`` the value of the last observation still counts.
        """
        if self._episode is None:
            raise RuntimeError("no episode is under way; call agent.start(observation) first")
        with self._learning():
            self._step(self._episode, observation, reward, terminated, truncated, info, None)
        return None if self._episode is None else self._episode.action

    @contextmanager
    def _learning(self) -> Iterator[None]:
        if not self.training:
            raise RuntimeError(
                "this agent is in eval() mode, where nothing may change; call train()"
            )
        self._hand_over_statistics()
        try:
            with torch.no_grad(), self.learner.running(anew=self._episode is None):
                yield
        except BaseException:
            self._episode = None  # a step is missing from it, so its traces would mislead
            raise

    def _start(self, observation: Any, info: Any) -> _Episode:
        legal = legal_actions(self.spaces.action_space, observation, info, strict=self.strict)
        self.learner.start(observation)
        self._episode = _Episode(*self.learner.choose(self._rng, legal))
        return self._episode

    def _step(
        self,
        episode: _Episode,
        observation: Any,
        reward: Any,
        terminated: bool,
        truncated: bool,
        info: Any,
        unscaled: float | None,
    ) -> None:
        """Learn from ``reward``, and report ``unscaled`` if a wrapper has normalized it."""
        if isinstance(truncated, dict):
            raise TypeError(
                "step takes (observation, reward, terminated, truncated, info), and got a dict as "
                f"truncated from the environment. {environments.OLD_STYLE}"
            )
        reward, last = environments.check_reward(reward), bool(terminated or truncated)
        earned = reward if unscaled is None else environments.check_reward(unscaled)
        space = self.spaces.action_space
        legal = legal_actions(space, observation, info, strict=self.strict, last=last)
        outcome = self.learner.learn(observation, reward, bool(terminated), legal)
        self.progress.count_step(earned, outcome, episode.entropy)
        episode.total += earned
        if last:
            self.progress.count_episode(episode.total)
            self._episode = None
        else:
            episode.action, episode.entropy = self.learner.choose(self._rng, legal)
            episode.fingerprint = None

    def act(self, observation: Any, info: Mapping[str, Any] | None = None) -> Any:
        """Return the best action for an observation, without exploring or learning.

        An ``"action_mask"`` in ``info`` is obeyed. A recurrent agent remembers what it is shown
        here until :meth:`reset`.
        """
        legal = legal_actions(self.spaces.action_space, observation, info, strict=self.strict)
        return self.learner.best(observation, legal)

    def forward(self, observation: Any, info: Mapping[str, Any] | None = None) -> Any:
        """Do the same as :meth:`act`."""
        return self.act(observation, info)

    def reset(self) -> None:
        """Make :meth:`act` forget earlier observations, as at the start of an episode."""
        self.learner.forget()

    def evaluate(
        self,
        env: gym.Env | str | None = None,
        *,
        episodes: int = 10,
        seed: int | None = 0,
        max_steps: int | None = None,
        gif: _files.StrPath | None = None,
    ) -> list[float]:
        """Play episodes with :meth:`act`, and return their returns. Nothing is learnt.

        Once the agent has learnt in an environment, it plays in a copy of that, so that learning
        goes on as if nothing had happened.

        Args:
            env: Where to play; by default the agent's own environment.
            episodes: How many to play.
            seed: The seed of the first reset.
            max_steps: Where to cut an episode off; by default at the environment's own limit, or
                without one after 10,000 steps.
            gif: Where to write a film of the first episode. It needs ``render_mode="rgb_array"``.
        """
        env, returns = self._environment(env), []
        max_steps = None if max_steps is None else check_count("max_steps", max_steps)
        if gif is not None:
            film.check_camera(env)
        episodes = check_count("episodes", episodes)
        statistics = self._statistics() if self.steps else None
        env = self._spared(env)
        with wrappers.frozen(env, statistics):
            for episode in range(episodes):
                self.reset()
                rewards = evaluation.play(env, self.act, None if episode else seed, max_steps)
                returns.append(
                    sum(rewards) if episode or gif is None else film.write(env, rewards, gif)
                )
        self.reset()
        return returns

    def _spared(self, env: gym.Env) -> gym.Env:
        """Return where to play: in a copy of ``env`` if the agent is learning in that."""
        shared = environments.chain(env)[-1] is environments.chain(self.env)[-1]
        if not (shared and (self._seeded or self._episode)):
            return env
        reason = "the one that was passed wraps it"
        if any(env is layer for layer in environments.chain(self.env)):
            try:
                return copies.independent_copy(env)
            except copies.NoCopyError as error:
                reason = f"it cannot be copied ({error})"
        if self._episode is not None:
            warnings.warn(
                f"evaluate plays in the environment that the agent learns in, because {reason}. "
                "Learning will go on from a new episode; to avoid that, pass a second environment",
                stacklevel=3,
            )
        # Without a new seed, learning would meet the same episodes after every evaluation.
        self._episode, self._seeded = None, False
        return env

    def _statistics(self) -> wrappers.Statistics:
        """Return the statistics of the normalizing wrappers that the agent has learnt under."""
        return wrappers.read(self.env) if self._waiting is None else self._waiting

    def _hand_over_statistics(self) -> None:
        if self._waiting is not None and self.env is not None:
            if self.steps:
                wrappers.write(self.env, self._waiting)
            self._waiting = None

    def _environment(self, env: gym.Env | str | None) -> gym.Env:
        env = self.env if env is None else env
        if env is None:
            raise RuntimeError(
                "this agent has no environment; pass one to Agent.load or set agent.env, or use "
                "start() and step() in a loop of your own"
            )
        env = environments.checked(env)
        self.spaces.check(env)
        return env

    def describe(self) -> dict[str, Any]:
        """Return the plain values from which :meth:`from_description` builds such an agent."""
        return stored.describe(self.spaces, self.settings, self.seed, self._own)

    @classmethod
    def from_description(cls, description: Any, state: Any, **own: nn.Module | None) -> Self:
        """Build the agent that a state dict belongs to, without an environment, and load it."""
        agent = cls(**stored.arguments(description, state, own))
        agent.load_state_dict(state)
        return agent

    def save(self, path: _files.StrPath) -> None:
        """Write the agent to a file, with its settings, normalizers and random state."""
        _files.save({"agent": self.describe(), "state": self.state_dict()}, path, "agent")

    @classmethod
    def load(
        cls,
        path: _files.StrPath,
        env: gym.Env | str | None = None,
        *,
        network: nn.Module | None = None,
        critic: nn.Module | None = None,
    ) -> Self:
        """Read what :meth:`save` wrote. The file names no environment, and no code is run.

        Args:
            path: The file.
            env: Where to go on learning, from a new episode. Acting needs none.
            network: If the agent was given a network, one that is built the same way.
            critic: Likewise for the critic.
        """
        content = _files.load(path, "agent")
        with stored.blaming(path):
            agent = cls.from_description(
                content["agent"], content["state"], network=network, critic=critic
            )
        agent.env = None if env is None else agent._environment(env)
        agent._hand_over_statistics()
        return agent

    def get_extra_state(self) -> Tensor:
        return stored.pack(self._rng, self._statistics(), self.strict)

    def set_extra_state(self, state: Tensor) -> None:
        self._rng, self._waiting, strict = stored.unpack(state)
        self.strict = self.strict and strict
        self._episode, self._seeded = None, False
        self.reset()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        own = migrate("agent state", own, headers.version_of(own))
        state_dict.update({prefix + name: values for name, values in own.items()})
        build = functools.partial(
            _learner, self.spaces, seeds=itertools.count(), own=self._own_networks()
        )
        self.learner = fitting_learner(self.learner, build, self._given, own)
        self.settings = self.learner.settings
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _own_networks(self) -> dict[str, nn.Module]:
        """Return the networks that the user built, in their wrappers."""
        paths = {"network": "actor.network", "critic": "critic.network"}
        return {name: self.learner.get_submodule(paths[name]) for name in self._own}

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the learner as a file holds it, so that no internal class is named."""
        inner = nn.ModuleDict({"learner": self.learner, "progress": self.progress})
        packed = {
            "network": self.settings.network,
            "settings": self.settings.as_arguments(),
            "own": self._own_networks(),
            "state": inner.state_dict(),
        }
        modules = self._modules | dict.fromkeys(inner)
        plain = {"spaces": tuple(self.spaces), "settings": None, "_episode": None}
        return super().__getstate__() | plain | {"_modules": modules, "_packed": packed}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        packed, self.spaces = vars(self).pop("_packed"), Spaces(*self.spaces)
        self.settings = Settings.of(packed["network"], self.spaces, **packed["settings"])
        self.learner = _learner(self.spaces, self.settings, itertools.count(), packed["own"])
        self.progress, self._episode, self._seeded = Progress(), None, False
        weight = next(values for name, values in packed["state"].items() if name.endswith("weight"))
        inner = nn.ModuleDict({"learner": self.learner, "progress": self.progress})
        inner.to(weight).train(self.training).load_state_dict(packed["state"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy the episode that is under way too, which a pickle leaves out."""
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def extra_repr(self) -> str:
        settings = {"network": self.settings.network, **self.settings.as_arguments()}
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())


def _learner(
    spaces: Spaces, settings: Settings, seeds: Iterator[int], own: Mapping[str, nn.Module | None]
) -> Learner:
    encoder = ObservationEncoder(spaces.observation_space)
    if settings.network in ("table", "sparse"):
        return QLearning(encoder, policy_for(spaces.action_space), settings, seeds)
    return ActorCritic(encoder, spaces, settings, seeds, own.get("network"), own.get("critic"))


def _is_true(answer: Any) -> bool:
    """Return whether a callback said True, and did not just pass on what a logger returned."""
    return isinstance(answer, bool | np.bool_) and bool(answer)
