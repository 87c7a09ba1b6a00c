"""The work of the ``evaluate`` command for an agent."""

import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from torch_hebb.agents import Agent, environments
from torch_hebb.lightning.agents import AgentLearner

_BUILT_IN = "gymnasium.envs.", "torch_hebb.agents."


def evaluate_learner(
    learner: AgentLearner, *, trusted: bool, env: str | None, episodes: int | None, gif: Path | None
) -> dict[str, float]:
    """Play with the agent of a checkpoint, in its own environment unless the user names one."""
    options = {} if env not in (None, learner.env_id) else dict(learner.env_options)
    options.pop("render_mode", None)
    if not trusted:
        _check_harmless(None if env else learner.env_id, options)
    name = env or learner.env_id
    return evaluate_agent(learner.agent, name, options, episodes=episodes, gif=gif)


def evaluate_agent(
    agent: Agent, name: str, options: Mapping[str, Any], *, episodes: int | None, gif: Path | None
) -> dict[str, float]:
    """Return the mean and the range of an agent's returns, and film its first episode if asked."""
    if gif is not None:
        if gif.exists():
            raise FileExistsError(f"{gif} already exists; choose another --gif, or remove it")
        if "rgb_array" not in _render_modes(name, options):
            raise ValueError(f"{name} cannot draw itself, so there can be no --gif")
        options = {**options, "render_mode": "rgb_array"}
    with environments.make(name, **options) as env:
        returns = agent.evaluate(env, episodes=10 if episodes is None else episodes, gif=gif)
    return {
        "test_return": statistics.fmean(returns),
        "least_return": min(returns),
        "greatest_return": max(returns),
    }


def _render_modes(name: str, options: Mapping[str, Any]) -> list[str]:
    env = environments.make(name, **options)
    env.close()
    return env.metadata.get("render_modes", [])


def _check_harmless(name: str | None, options: Mapping[str, Any]) -> None:
    """Refuse a checkpoint's environment if making it could import a module or open a file."""
    if name is not None:
        entry = getattr(gym.registry.get(str(name)), "entry_point", None)
        if not (isinstance(entry, str) and entry.startswith(_BUILT_IN)):
            raise ValueError(
                f"the checkpoint names the environment {name!r:.100}, which does not come with "
                "Gymnasium and could run any code; if you trust it, name it yourself with --env"
            )
    for key, value in options.items():
        small = isinstance(value, int | float) and abs(value) <= environments.ENDLESS
        if not (small or value is None or (isinstance(value, str) and value.isalnum())):
            raise ValueError(
                f"the checkpoint gives its environment the option {key!r:.100}, which is not a "
                "small number or a plain word; if you trust the run, pass its config.yaml as "
                "--config"
            )
