"""Several tasks for one network."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_hebb.data.tasks.base import Task, Trial
from torch_hebb.data.tasks.cognitive import STANDARD, with_cue


@dataclass(frozen=True, kw_only=True)
class MultiTask(Task):
    """Trials of several tasks, interleaved at random.

    The tasks share their inputs and their choices, so the same stimulus calls for different
    responses. A one-hot cue after the shared inputs says which task a trial belongs to.

    Args:
        tasks: The tasks, which must share one ``dt``. By default they are the four standard ones.
        dt: The length of a step in seconds. By default it is that of the tasks.

    Example:
        >>> from torch_hebb.data.tasks import MatchToSample, ProAnti
        >>> task = MultiTask(tasks=[MatchToSample(), ProAnti()])
        >>> task.input_size, task.choices
        (8, 4)
    """

    dt: float | None = None  # type: ignore[assignment]
    tasks: Sequence[Task] | None = None

    def __post_init__(self) -> None:
        if self.dt is not None:
            super().__post_init__()
        if not self.members or not all(isinstance(task, Task) for task in self.members):
            raise TypeError(f"tasks must hold one or more Task objects, got {self.tasks!r}")
        if self.dt is None:
            object.__setattr__(self, "dt", self.members[0].dt)
        if any(task.dt != self.dt for task in self.members):
            steps = [task.dt for task in self.members]
            raise ValueError(f"every task must have the MultiTask's dt = {self.dt}, got {steps}")

    @cached_property
    def members(self) -> list[Task]:
        """The tasks, in the order of their cues."""
        if self.tasks is not None:
            return list(self.tasks)
        return [kind(dt=self.dt or Task.dt) for kind in STANDARD]

    @cached_property
    def _shared_inputs(self) -> int:
        return max(task.input_size for task in self.members)

    @property
    def choices(self) -> int:
        return max(task.choices for task in self.members)

    @property
    def names(self) -> list[str]:
        names = [t.names[0] if len(t.names) == 1 else type(t).__name__ for t in self.members]
        return [f"{n}{k}" if names.count(n) > 1 else n for k, n in enumerate(names)]

    def trial(self, rng: np.random.Generator) -> Trial:
        shared = self._shared_inputs  # its first use draws trials, so it must not come amid others
        index = int(rng.integers(len(self.members)))
        trial = self.members[index].trial(rng)

        free = shared - np.shape(trial.inputs)[1]
        return with_cue(trial, free + index, free + len(self.members))._replace(task=index)
