"""Rewiring as a Trainer callback."""

import math
from collections.abc import Callable
from typing import Any, Literal

from torch_hebb._checks import check_count, check_number
from torch_hebb.learning.rewiring import Growth, check_growth, rewirable_layers, rewire

from .framework import Callback, pl

Schedule = Literal["cosine", "constant"] | Callable[[float], float]

SCHEDULES: dict[str, Callable[[float], float]] = {
    "cosine": lambda progress: (1 + math.cos(math.pi * progress)) / 2,
    "constant": lambda progress: 1.0,
}


class RewiringCallback(Callback):
    """Calls :func:`torch_hebb.rewire` at regular steps, with a fraction that follows a schedule.

    The schedule depends on the Trainer's step count alone, so a resumed run continues it.

    Args:
        fraction: The share of each diluted layer's plastic synapses to replace, at most.
        every: The number of optimizer steps between two rewirings.
        until: When to stop, so that the last new synapses have time to learn: a share of the run
            as a float, or a step as an int.
        schedule: How the fraction develops until then. It falls to zero along a ``"cosine"``, stays
            ``"constant"``, or is multiplied by a function of the progress from 0 to 1.
        grow: Where new synapses go, as in :func:`torch_hebb.rewire`.
    """

    def __init__(
        self,
        fraction: float = 0.3,
        every: int = 50,
        *,
        until: int | float = 0.75,
        schedule: Schedule = "cosine",
        grow: Growth = None,
    ) -> None:
        self.fraction = check_number("fraction", fraction, 0, 1)
        self.every = check_count("every", every)
        whole = isinstance(until, int)
        self.until = (
            check_count("until", int(until)) if whole else check_number("until", until, 0, 1)
        )
        if not (callable(schedule) or schedule in SCHEDULES):
            raise ValueError(
                f"schedule must be 'cosine', 'constant' or a function, got {schedule!r}"
            )
        self.schedule, self.grow = schedule, check_growth(grow)
        self._step, self._last_step = 0, 0.0

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._step, self._last_step = trainer.global_step, self.until
        if isinstance(self.until, float):
            steps = trainer.estimated_stepping_batches
            if not 0 <= steps < math.inf:
                raise ValueError(
                    f"until={self.until} is a share of the run, and this run has no known length; "
                    "set the Trainer's max_steps, or give until as a number of steps"
                )
            self._last_step *= steps
        is_new = not (trainer.ckpt_path or trainer.fast_dev_run)  # type: ignore[attr-defined]
        if is_new and self._last_step < self.every:
            raise ValueError(
                f"nothing would be rewired: rewiring ends at step {self._last_step:.0f}, before "
                f"the first is due at every={self.every}; lower every, or train for longer"
            )

    def on_train_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
    ) -> None:
        before, step = self._step, trainer.global_step
        self._step = step
        if step // self.every == before // self.every or step > self._last_step:
            return
        layers = rewirable_layers(pl_module).values()
        if layers and not any(layer.training for layer in layers):
            return  # they are frozen for this stage of the run
        schedule = self.schedule if callable(self.schedule) else SCHEDULES[self.schedule]
        fraction = self.fraction * schedule(step / self._last_step)
        rewire(pl_module, fraction, grow=self.grow, optimizers=trainer.optimizers)
