"""The work of the ``evaluate`` command."""

import argparse
import json
import statistics
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import pytorch_lightning as pl

from torch_hebb._files import WrongKindError
from torch_hebb.agents import Agent, environments
from torch_hebb.cli.work import process
from torch_hebb.cli.work.stored_config import TRUST_ADVICE
from torch_hebb.cli.work.trained import TrainedRun
from torch_hebb.lightning.agents import AgentLearner

_BUILT_IN = "gymnasium.envs.", "torch_hebb.agents."
_SILENT: Any = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def run(args: argparse.Namespace) -> None:
    """Print the test metrics of a checkpoint, or of an agent's file."""
    print(json.dumps(_evaluate(args), indent=2))


def _evaluate(args: argparse.Namespace) -> dict[str, float]:
    process.quieten_lightning()
    try:
        trained = TrainedRun(args.checkpoint, args.config)
    except WrongKindError as error:
        if error.found != "agent":
            raise
        if args.env is None or args.config or args.data:
            raise ValueError("an agent's file needs --env, and no --config or --data") from None
        return _play(Agent.load(args.checkpoint), args.env, {}, args)
    if isinstance(model := trained.model, AgentLearner):
        if args.data is not None:
            raise ValueError("an agent reads no data; choose its environment with --env")
        options = dict(model.env_options) if args.env in (None, model.env_id) else {}
        options.pop("render_mode", None)
        if not args.config:
            _check_harmless(None if args.env else model.env_id, options)
        return _play(model.agent, args.env or model.env_id, options, args)
    if (args.env, args.episodes, args.gif) != (None, None, None):
        raise ValueError("--env, --episodes and --gif are for agents, and this checkpoint has none")
    if not process.has_test(model):
        raise ValueError(f"{type(model).__name__} has no test; its results are in metrics.json")
    data, bare = trained.data(args.data), pl.Trainer(accelerator="cpu", devices=1, **_SILENT)
    with trained.running():
        return process.run_test(bare, model, data)


def _play(agent: Agent, name: str, options: Mapping[str, Any], args: Any) -> dict[str, float]:
    """Return the mean and the range of an agent's returns, and film its first episode if asked."""
    if args.gif is not None:
        if args.gif.exists():
            raise FileExistsError(f"{args.gif} already exists; choose another --gif, or remove it")
        with environments.make(name, **options) as env:
            if "rgb_array" not in env.metadata.get("render_modes", []):
                raise ValueError(f"{name} cannot draw itself, so there can be no --gif")
        options = {**options, "render_mode": "rgb_array"}
    episodes = 10 if args.episodes is None else args.episodes
    with environments.make(name, **options) as env:
        returns = agent.evaluate(env, episodes=episodes, gif=args.gif)
    mean = statistics.fmean(returns)
    return {"test_return": mean, "least_return": min(returns), "greatest_return": max(returns)}


def _check_harmless(name: str | None, options: Mapping[str, Any]) -> None:
    """Refuse a checkpoint's environment if making it could import a module or open a file."""
    entry = getattr(gym.registry.get(str(name)), "entry_point", None)
    if name is not None and not (isinstance(entry, str) and entry.startswith(_BUILT_IN)):
        raise ValueError(
            f"the checkpoint names the environment {name!r:.100}, which does not come with "
            "Gymnasium and could run any code; if you trust it, name it yourself with --env"
        )
    for key, value in options.items():
        small = isinstance(value, int | float) and abs(value) <= environments.ENDLESS
        if not (small or value is None or (isinstance(value, str) and value.isalnum())):
            raise ValueError(
                f"the checkpoint gives its environment the option {key!r:.100}, which is not a "
                f"small number or a plain word; {TRUST_ADVICE}"
            )
