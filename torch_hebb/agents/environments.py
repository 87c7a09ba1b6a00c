"""Making Gymnasium environments, and checking them and what they return."""

import inspect
import numbers
import re
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from torch_hebb.agents.observations import LARGEST

ENDLESS = 10_000
"""An evaluation cuts an episode off after this many steps, if the environment has no limit."""

OLD_STYLE = (
    "It seems to be written for the old Gym: update it, or wrap it in shimmy.GymV21CompatibilityV0"
)

_REPEATS = re.compile(
    r"_?(n_|num_)?(frames?_?|actions?_)?(skip|repeat)s?(_frames|_count|_actions?)?"
)
_SINGLE_STEPS = gym.Wrapper.step, gym.ActionWrapper.step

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
    if type(env.action_space).__module__.startswith("gym."):
        raise TypeError(
            f"the spaces of this {type(env).__name__} come from the old package gym, and an agent "
            "needs those of gymnasium; import that instead, or wrap the environment with shimmy"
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


def chain(env: Any) -> list[Any]:
    """Return an environment's wrappers from the outermost inward, and then the environment."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    return layers


def time_step(env: Any) -> float | None:
    """Return the seconds per step: the outermost ``dt``, times the repeats of wrappers round it."""
    repeats = 1
    for layer in chain(env):
        dt = getattr(layer, "dt", None)
        if isinstance(dt, numbers.Real) and float(dt) > 0:
            return repeats * float(dt)
        repeats *= _repeats(layer)
    return None


def _repeats(layer: Any) -> int:
    """Return how many steps a wrapper takes for each action. No interface says so, but names do."""
    if not isinstance(layer, gym.Wrapper) or type(layer).step in _SINGLE_STEPS:
        return 1
    counts = (count for name, count in vars(layer).items() if _REPEATS.fullmatch(name))
    return next((int(n) for n in counts if isinstance(n, numbers.Integral) and int(n) > 0), 1)


def action_space(env: Any) -> gym.Space:
    """Return the actions that differ in their effect, which a wrapper that clips them hides."""
    if not isinstance(env, gym.Wrapper):
        return env.action_space
    declared, inner = env.action_space, action_space(env.env)
    if not (isinstance(declared, Box) and isinstance(inner, Box)) or declared.is_bounded():
        return declared
    if declared == env.env.action_space and not isinstance(env, gym.wrappers.TransformAction):
        return inner
    if not isinstance(env, gym.ActionWrapper) or declared.shape != inner.shape or inner == declared:
        return declared
    corners = np.nan_to_num([inner.low, inner.high], posinf=1, neginf=-1)
    unchanged = all(np.array_equal(env.action(corner.copy()), corner) for corner in corners)
    return inner if unchanged else declared


def reset(env: gym.Env, seed: int | None) -> tuple[Any, Any]:
    """Reset an environment, and return its observation and ``info``."""
    try:
        result: Any = env.reset(seed=seed)
    except TypeError as error:
        for layer in chain(env):
            parameters = inspect.signature(layer.reset).parameters.values()
            if not any(each.name == "seed" or each.kind == each.VAR_KEYWORD for each in parameters):
                raise TypeError(
                    f"{type(layer).__name__}.reset must take the keywords seed and options, and "
                    f"return (observation, info). {OLD_STYLE}"
                ) from error
        raise
    if not (_holds(result, 2) and isinstance(result[1], Mapping | None)):
        raise TypeError(
            f"env.reset must return (observation, info), got {result!r:.200}. {OLD_STYLE}"
        )
    return result[0], _with_mask(env, result[1])


def step(env: gym.Env, action: Any) -> tuple[Any, Any, bool, bool, Any]:
    """Step an environment, and return its five results."""
    try:
        result: Any = env.step(action)
    except ValueError as error:
        if "unpack (expected 5, got 4)" not in str(error):
            raise
        raise TypeError(_not_five("4 values under a wrapper")) from error
    if not _holds(result, 5):
        got = f"{len(result)} values" if isinstance(result, tuple) else type(result).__name__
        raise TypeError(_not_five(got))
    observation, reward, terminated, truncated, info = result
    return observation, reward, terminated, truncated, _with_mask(env, info)


def _holds(result: Any, count: int) -> bool:
    return isinstance(result, tuple | list) and len(result) == count


def _not_five(got: str) -> str:
    return (
        f"env.step must return (observation, reward, terminated, truncated, info), got {got}. "
        f"{OLD_STYLE}"
    )


def _with_mask(env: gym.Env, info: Any) -> Any:
    """Add the mask of an environment that has ``action_masks()``, as those for SB3-Contrib do."""
    for layer in chain(env):
        if hasattr(type(layer), "action_masks") and layer.action_space == env.action_space:
            return {"action_mask": layer.action_masks(), **(info or {})}
    return info
