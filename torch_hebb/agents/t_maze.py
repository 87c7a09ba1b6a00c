"""A test of working memory, as a Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from torch_hebb._checks import check_count


class TMaze(gym.Env):
    """A corridor with a cue at its start, which says on which side of the junction the reward is.

    The observation has four numbers: cue to the left, cue to the right, in the corridor, and at the
    junction. The agent moves one place forward at each step, whatever it does. At the junction,
    action 0 turns left and 1 turns right, and the reward is 1 on the cued side and 0 on the other.
    An agent without memory therefore has a mean return of 0.5. Its id is ``torch_hebb/TMaze-v0``.

    Args:
        delay: The number of steps from the cue to the turn.
    """

    def __init__(self, delay: int = 10) -> None:
        self.delay = check_count("delay", delay)
        self.observation_space = gym.spaces.Box(0, 1, (4,), np.float32)
        self.action_space = gym.spaces.Discrete(2)
        self._side = self._place = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._side, self._place = int(self.np_random.integers(2)), 0
        return self._observation(), {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._place == self.delay:
            return self._observation(), float(action == self._side), True, False, {}
        self._place += 1
        return self._observation(), 0.0, False, False, {}

    def _observation(self) -> np.ndarray:
        observation = np.zeros(4, np.float32)
        observation[{0: self._side, self.delay: 3}.get(self._place, 2)] = 1
        return observation
