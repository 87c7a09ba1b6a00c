"""What a trial-and-error run reports, while it goes and when it is over."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Outcome:
    """How a run ended.

    Attributes:
        finished: False if the run stopped early, for example at ``max_steps``.
        steps: The number of presentations, M.
        rounds: The number of complete rounds.
        a_priori: The mean number of presentations M_a that blind search needs to find each target
            once. It is None if the output layer has neither winners nor a target activity.

    Example:
        >>> print(Outcome(finished=True, steps=200, rounds=3, a_priori=150.0))
        finished in 200 steps and 3 rounds, R = 0.75
        >>> print(Outcome(finished=False, steps=1000, rounds=7, a_priori=150.0))
        unfinished: stopped after 1,000 steps and 7 rounds, so it has no R
    """

    finished: bool
    steps: int
    rounds: int
    a_priori: float | None

    @property
    def performance(self) -> float | None:
        """The speed relative to blind search, R = M_a / M, or None for an unfinished run.

        Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural net*, eq. 7.
        """
        return self.a_priori / self.steps if self.finished and self.a_priori else None

    def __str__(self) -> str:
        length = f"{self.steps:,} steps and {self.rounds:,} round{'' if self.rounds == 1 else 's'}"
        if not self.finished:
            return f"unfinished: stopped after {length}, so it has no R"
        return f"finished in {length}" + (f", R = {r:.3g}" if (r := self.performance) else "")


@dataclass(frozen=True, eq=False)
class History:
    """What happened at each of some steps.

    Attributes:
        activity: The fraction of each layer that fired (eq. 4), by the layer's name.
        rewards: The reward of each step, before any baseline is applied.
    """

    activity: dict[str, Tensor]
    rewards: Tensor

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Concatenate histories in the order given."""
        names = parts[0].activity
        activity = {name: torch.cat([part.activity[name] for part in parts]) for name in names}
        return cls(activity, torch.cat([part.rewards for part in parts]))


def progress_bar(total: int, unit: str, *, shown: bool, initial: int = 0) -> Any:
    """Return a bar that appears only after a second of work, and is erased at the end."""
    from tqdm import tqdm

    return tqdm(
        total=total,
        initial=initial,
        unit=f" {unit}",
        unit_scale=total >= 10_000,
        disable=not shown,
        delay=1,
        mininterval=0.5,
        leave=False,
    )
