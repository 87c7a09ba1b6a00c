"""Steps and time until agents solve Gymnasium's environments: ``python -m experiments.control``.

An environment is solved when the mean return of the last 100 training episodes reaches the
``stop_at`` of its config. Times are the processor's, on one thread, and include the environment.
"""

import argparse
import math
import statistics
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import torch
import yaml

import torch_hebb as th

CONFIGS = Path(__file__).parents[1] / "configs" / "agents"


class Task(NamedTuple):
    """An environment, the most steps and the return to reach, and the agent's settings."""

    env: str
    steps: int
    stop_at: float
    settings: dict[str, Any]

    @classmethod
    def named(cls, name: str) -> "Task":
        config = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text("utf-8"))
        settings = config["model"]["init_args"]
        return cls(settings.pop("env"), settings.pop("steps"), settings.pop("stop_at"), settings)

    def solved(self, returns: Sequence[float]) -> bool:
        return len(returns) == 100 and statistics.fmean(returns) >= self.stop_at


class Run(NamedTuple):
    """How a run ended. ``steps`` is infinite if it did not solve its task."""

    steps: float
    seconds: float
    mean_return: float

    @classmethod
    def of(cls, task: Task, steps: int, start: float, returns: Sequence[float]) -> "Run":
        mean = statistics.fmean(returns) if returns else math.nan
        return cls(steps if task.solved(returns) else math.inf, time.process_time() - start, mean)


def run_agent(task: Task, seed: int) -> Run:
    """Train this library's agent until it solves the task, or runs out of steps."""
    th.Agent(task.env, **task.settings).learn(2)  # loads the compiled loops
    start = time.process_time()
    agent = th.Agent(task.env, seed=seed, **task.settings)
    agent.learn(task.steps, on_episode=lambda agent: task.solved(agent.returns))
    return Run.of(task, agent.steps, start, agent.returns)


def run_ppo(task: Task, seed: int) -> Run:
    """Do the same with Stable-Baselines3's PPO at its defaults."""
    from stable_baselines3 import PPO

    returns: deque[float] = deque(maxlen=100)

    def goes_on(variables: dict[str, Any], _: dict[str, Any]) -> bool:
        if episode := variables["infos"][0].get("episode"):
            returns.append(episode["r"])
        return not (episode and task.solved(returns))

    model = PPO("MlpPolicy", gym.make(task.env), seed=seed, device="cpu")
    start = time.process_time()
    model.learn(task.steps, callback=goes_on)
    return Run.of(task, model.num_timesteps, start, returns)


def summary(runs: Sequence[Run]) -> str:
    """Return the median and the range of the steps, the median time, and the last mean returns."""
    steps, seconds, returns = zip(*runs, strict=True)
    median, least, most = (
        "unsolved" if math.isinf(value) else f"{value:,.0f}"
        for value in (statistics.median(steps), min(steps), max(steps))
    )
    return (
        f"{median} steps ({least} to {most}), {statistics.median(seconds):.1f} s, "
        f"return {min(returns):.4g} to {max(returns):.4g}"
    )


def main() -> None:
    names = sorted(path.stem for path in CONFIGS.glob("*.yaml"))
    parser = argparse.ArgumentParser("python -m experiments.control", description=__doc__)
    parser.add_argument("tasks", nargs="+", choices=names)
    parser.add_argument("--seeds", type=int, default=5, help="how many runs, from seed 0")
    parser.add_argument("--ppo", type=int, default=0, metavar="SEEDS", help="runs of PPO to add")
    parser.add_argument("--steps", type=int, help="the most steps, in place of the config's")
    parser.add_argument(
        "--set", type=yaml.safe_load, default={}, help="settings, such as '{network: deep}'"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.tasks:
        task = Task.named(name)
        task = task._replace(
            steps=arguments.steps or task.steps, settings=task.settings | arguments.set
        )
        sides = ("Agent", run_agent, arguments.seeds), ("PPO", run_ppo, arguments.ppo)
        for label, run, seeds in sides:
            if runs := [run(task, seed) for seed in range(seeds)]:
                print(f"{task.env}, {label}, {seeds} seeds: {summary(runs)}", flush=True)


if __name__ == "__main__":
    main()
