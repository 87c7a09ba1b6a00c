"""The tasks. Their packages are imported only when one is made."""

import importlib
from typing import Any, NamedTuple

import gymnasium as gym


class Task(NamedTuple):
    """An environment, the package that registers it, and the length of a run."""

    package: str
    env: str
    steps: int
    recurrent: bool = False

    def make(self) -> gym.Env:
        try:
            package = importlib.import_module(self.package)
        except ImportError as error:
            raise SystemExit(f"{self.env} needs the package {error.name}; install it") from error
        if self.package == "minatar.gym" and self.env not in gym.registry:
            package.register_envs()
        if self.package == "neurogym":
            return Trials(package.make(self.env))
        return gym.make(self.env)


class Trials(gym.Wrapper):
    """Notes whether each trial of a NeuroGym task was answered rightly. Its episode never ends."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.scores: list[float] = []

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        if seed is not None:  # NeuroGym draws its trials from a generator of its own
            self.get_wrapper_attr("seed")(seed)
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        *results, info = self.env.step(action)
        if info.get("new_trial"):
            self.scores.append(float(info["performance"]))
        return *results, info


TASKS = {
    "half_cheetah": Task("mujoco", "HalfCheetah-v5", 500_000),
    "hopper": Task("mujoco", "Hopper-v5", 500_000),
    "walker": Task("mujoco", "Walker2d-v5", 500_000),
    "ant": Task("mujoco", "Ant-v5", 500_000),
    "breakout": Task("minatar.gym", "MinAtar/Breakout-v1", 1_000_000),
    "space_invaders": Task("minatar.gym", "MinAtar/SpaceInvaders-v1", 1_000_000),
    "repeat_previous": Task("popgym", "popgym-RepeatPreviousEasy-v0", 100_000, True),
    "position_only": Task("popgym", "popgym-PositionOnlyCartPoleEasy-v0", 50_000, True),
    "delay_match": Task("neurogym", "DelayMatchSample-v0", 50_000, True),
}
