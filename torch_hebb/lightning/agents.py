"""An agent under a Trainer."""

import math
import statistics
from typing import Any

import gymnasium as gym
import torch
from torch import nn

from torch_hebb._checks import check_count
from torch_hebb.agents import environments
from torch_hebb.agents.agent import Agent
from torch_hebb.agents.progress import EPISODES

from .base import PlasticModule
from .batches import Batches

AGENT_KEY = "torch_hebb_agent"


class AgentLearner(PlasticModule):
    """Runs a :class:`torch_hebb.Agent`, which brings its own data, for a number of steps.

    It logs ``steps``, ``episodes`` and the agent's ``return``, ``reward``, ``prediction_error``,
    ``value`` and ``entropy``. The test plays without exploration, and logs ``test_return``. A
    resumed run goes on from a new episode, since a checkpoint cannot hold an environment. The
    environment is not made until a fit or a test needs it.

    Args:
        env: The id of a Gymnasium environment.
        env_options: Keywords for ``gymnasium.make``.
        steps: The number of environment steps at which to stop the Trainer.
        stop_at: Stop sooner, once the last 100 episodes reach this mean return.
        steps_per_batch: The environment steps in one step of the Trainer.
        batches_per_epoch: The Trainer's steps in an epoch, after which checkpoints are written.
        test_episodes: How many episodes the test plays.
        network: The kind of network, or a module, as for :class:`torch_hebb.Agent`.
        critic: A module to serve as the critic.
        recurrent: Whether the agent has memory.
        hidden: The sizes of the hidden layers.
        winners: How many neurons of the sparse expansion fire.
        dilution: The share of synapses that are absent between hidden neurons.
        rate: The learning rate of the action values, or of the actor.
        critic_rate: The learning rate of the critic.
        discount: The discount factor γ.
        trace_decay: The decay λ of the eligibility traces.
        exploration: The chance of a random action, or the weight of the bonus for entropy.
        seed: The agent's seed. By default it is drawn from torch's global generator.
        channels: The filters of each convolution for an image or a grid.
        action_noise: The first standard deviation of a Box action, as a share of half its range.
        strict: Whether to refuse an action mask that comes with Box actions.
    """

    sequential = True

    def __init__(
        self,
        env: str,
        *,
        env_options: dict[str, Any] | None = None,
        steps: int = 100_000,
        stop_at: float | None = None,
        steps_per_batch: int = 1000,
        batches_per_epoch: int = 5,
        test_episodes: int = 10,
        network: str | nn.Module = "auto",
        critic: nn.Module | None = None,
        recurrent: bool = False,
        hidden: list[int] | None = None,
        winners: int | None = None,
        dilution: float | None = None,
        rate: float | None = None,
        critic_rate: float | None = None,
        discount: float | None = None,
        trace_decay: float | None = None,
        exploration: float | None = None,
        seed: int | None = None,
        channels: list[int] | None = None,
        action_noise: float | None = None,
        strict: bool = True,
    ) -> None:
        super().__init__(nn.Identity())  # the agent takes its place once the spaces are known
        self.env_id, self.env_options = env, dict(env_options or {})
        self.steps, self.stop_at = check_count("steps", steps), stop_at
        self.steps_per_batch = check_count("steps_per_batch", steps_per_batch)
        self.batches_per_epoch = check_count("batches_per_epoch", batches_per_epoch)
        self.test_episodes = check_count("test_episodes", test_episodes)
        self._arguments: dict[str, Any] = {
            "network": network,
            "critic": critic,
            "recurrent": recurrent,
            "hidden": hidden,
            "winners": winners,
            "dilution": dilution,
            "rate": rate,
            "critic_rate": critic_rate,
            "discount": discount,
            "trace_decay": trace_decay,
            "exploration": exploration,
            "seed": seed,
            "channels": channels,
            "action_noise": action_noise,
            "strict": strict,
        }

    @property
    def agent(self) -> Agent:
        """The agent. Unless a checkpoint has brought it, the first use makes it."""
        if not isinstance(self.network, Agent):
            self.network = Agent(self._make_environment(), **self._arguments)
        return self.network

    def _make_environment(self) -> gym.Env:
        return environments.make(self.env_id, **self.env_options)

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.launcher is not None:
            raise RuntimeError("an agent cannot move to other processes; use one, without DDP")
        if stage not in ("fit", "test"):
            verb = "predict" if stage == "predict" else "validate"
            raise RuntimeError(f"an agent has no data to {verb} on; use trainer.test or agent.act")
        if self.agent.env is None:
            self.agent.env = self._make_environment()

    def train_dataloader(self) -> Batches:
        return Batches([torch.arange(self.batches_per_epoch)], 1, self.trainer)

    def test_dataloader(self) -> Batches:
        return Batches([torch.arange(1)], 1, self.trainer)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        agent = self.agent
        steps = 0 if self._solved(agent) else min(self.steps_per_batch, self.steps - agent.steps)
        with torch.autocast(self.device.type, enabled=False):
            agent.learn(max(steps, 0), on_episode=None if self.stop_at is None else self._solved)
        counts = {"steps": float(agent.steps), "episodes": float(agent.episodes)}
        for name, value in (counts | agent.metrics()).items():
            self.log(name, value, prog_bar=name in ("steps", "return"))
        self.trainer.should_stop |= agent.steps >= self.steps or self._solved(agent)

    def _solved(self, agent: Agent) -> bool:
        target = math.inf if self.stop_at is None else self.stop_at
        *others, _ = returns = sorted(agent.returns) or [0.0]
        # The best counts as the second best, so that one wild reward does not end a run.
        return len(returns) == EPISODES and statistics.fmean([*others, others[-1]]) >= target

    def test_step(self, batch: Any, batch_idx: int) -> None:
        with self._make_environment() as env:
            returns = self.agent.evaluate(env, episodes=self.test_episodes)
        self.log("test_return", statistics.fmean(returns), batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[AGENT_KEY] = self.agent.describe()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if isinstance(self.network, Agent):
            return
        own = {name: self._arguments[name] for name in ("network", "critic")}
        state = {
            key.removeprefix("network."): value
            for key, value in checkpoint["state_dict"].items()
            if key.startswith("network.")
        }
        modules = {name: module for name, module in own.items() if isinstance(module, nn.Module)}
        self.network = Agent.from_description(checkpoint[AGENT_KEY], state, **modules)
