"""Making and checking Gymnasium environments, and playing episodes in them."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from torch_hebb.agents.observations import LARGEST

ENDLESS = 10_000
"""An evaluation cuts an episode off after this many steps, if the environment has no limit."""

T_MAZE = "torch_hebb/TMaze-v0"

if T_MAZE not in gym.registry:
    gym.register(T_MAZE, "torch_hebb.agents.t_maze:TMaze", reward_threshold=0.95)


def make(name: str, /, **options: Any) -> gym.Env:
    """Call ``gymnasium.make``, and raise its complaints as the standard errors."""
    try:
        return gym.make(name, **options)
    except (gym.error.Error, ImportError) as error:
        raise ValueError(f"cannot make the environment {name!r}: {error}") from error


def checked(env: Any) -> gym.Env:
    """Return an environment, or make it from its id, or say why an agent cannot use it."""
    if isinstance(env, str):
        return make(env)
    if isinstance(env, gym.vector.VectorEnv) or hasattr(env, "num_envs"):
        raise TypeError(
            f"an agent learns from one stream of experience, and this {type(env).__name__} is a "
            "vector environment; pass a single one, as made by gymnasium.make"
        )
    if not all(hasattr(env, name) for name in ("observation_space", "action_space", "step")):
        raise TypeError(
            "env must be a Gymnasium environment, its id, or a pair (observation_space, "
            f"action_space), got {type(env).__name__}"
        )
    return env


def check_reward(reward: Any) -> float:
    """Return a reward as a float, unless it is not one finite number."""
    try:
        value = float(reward if isinstance(reward, float) else np.asarray(reward).item())
    except (TypeError, ValueError) as error:
        raise TypeError(f"the reward must be one number, got {reward!r:.200}") from error
    if not abs(value) < LARGEST:
        raise ValueError(
            f"the reward is NaN or infinite ({value}). The agent has not learnt from it, and keeps "
            "what it learnt before; repair the environment"
        )
    return value


def fingerprint(env: Any) -> list[Any]:
    """Return values that differ once anyone has reset or stepped the environment.

    Users often test an agent in the environment that it learns in, and Gymnasium has no way to ask
    whether they did. So this copies the random state and the small numbers of every wrapper.
    """
    found: list[Any] = []
    while env is not None:
        attributes = getattr(env, "__dict__", {})
        for value in attributes.values():
            if isinstance(value, np.random.Generator):
                found.append(repr(value.bit_generator.state))
            elif isinstance(value, np.ndarray) and value.size <= 4096:
                found.append(value.tobytes())
            elif isinstance(value, tuple | list):
                found += [repr(item) for item in value[:16] if isinstance(item, numbers.Number)]
            elif isinstance(value, numbers.Number):
                found.append(repr(value))
        env = attributes.get("env")
    return found


def play(
    env: gym.Env, policy: Callable[[Any], Any], seed: int | None, max_steps: int | None
) -> Iterator[float]:
    """Play one episode. Yield 0 after the reset, and then the reward of each step."""
    limit = max_steps or getattr(getattr(env, "spec", None), "max_episode_steps", None) or ENDLESS
    observation, _ = env.reset(seed=seed)
    yield 0.0
    for _ in range(limit):
        observation, reward, terminated, truncated, _ = env.step(policy(observation))
        yield check_reward(reward)
        if terminated or truncated:
            return
