"""What an agent keeps of its own history, in a fixed amount of memory."""

import statistics
from collections import deque
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb.agents.learner import Outcome

EPISODES = 100
"""How many returns are kept. Gymnasium's thresholds are for the mean of this many."""

STEPS = 1000
"""About how many steps the running means cover."""

MEANS = "reward", "prediction_error", "value", "entropy"


class Progress(nn.Module):
    """Counts of steps and episodes, the latest returns, and running means over the latest steps."""

    def __init__(self) -> None:
        super().__init__()
        self.returns: deque[float] = deque(maxlen=EPISODES)
        self.counts = {"steps": 0, "episodes": 0}
        self._means = [0.0] * len(MEANS)

    def count_step(self, reward: float, outcome: Outcome, entropy: float) -> None:
        self.counts["steps"] += 1
        weight = 1 / min(self.counts["steps"], STEPS)
        for index, new in enumerate(
            (reward, abs(outcome.prediction_error), outcome.value, entropy)
        ):
            self._means[index] += weight * (new - self._means[index])

    def count_episode(self, total: float) -> None:
        self.counts["episodes"] += 1
        self.returns.append(total)

    def metrics(self) -> dict[str, float]:
        """Return the means. There is no ``"return"`` until an episode has ended."""
        returns = {"return": statistics.fmean(self.returns)} if self.returns else {}
        return returns | dict(zip(MEANS, self._means, strict=True))

    def get_extra_state(self) -> Tensor:
        values = [*self.counts.values(), *self._means, *self.returns]
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Any) -> None:
        if state.ndim != 1 or len(state) < 2 + len(MEANS) or not state.isfinite().all():
            raise ValueError("the stored progress of this agent is damaged")
        steps, episodes, *rest = state.tolist()
        self.counts = {"steps": int(steps), "episodes": int(episodes)}
        self._means, self.returns = rest[: len(MEANS)], deque(rest[len(MEANS) :], EPISODES)
