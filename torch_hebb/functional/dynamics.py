"""Iterating a batch of states until each has reached a fixed point or a cycle."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

SCRATCH = 2**22
"""Cues are run in batches of about this many numbers, as each step makes several copies."""

Step = Callable[[Tensor, Tensor], Tensor]
"""Maps some states of a batch, and their row indices in it, to their next states."""


class Ending(IntEnum):
    """How a recall ended: on a ``FIXED_POINT``, in a ``CYCLE``, or at the step limit (``CAP``)."""

    CAP = 0
    FIXED_POINT = 1
    CYCLE = 2


@dataclass(frozen=True, eq=False)
class Recall:
    """The result of running a memory from a batch of cues.

    In the shapes below, ``...`` stands for the leading dimensions of the cues.

    Attributes:
        states: The final states, of shape ``(..., neurons)``.
        period: For each cue, 1 on a fixed point, the length of its cycle, or 0 if neither was
            found.
        steps: For each cue, the number of steps until it reached its fixed point or its cycle was
            detected, or else the step limit.
        trajectory: If requested, every state from the cue on, of shape ``(time, ..., neurons)``. It
            ends early once all cues are on fixed points.
    """

    states: Tensor
    period: Tensor
    steps: Tensor
    trajectory: Tensor | None = None

    @property
    def ending(self) -> Tensor:
        """The value of each cue's :class:`Ending`, as an integer tensor."""
        return self.period.clamp(max=Ending.CYCLE)


def settle(
    step: Step, cues: Tensor, *, steps: int, tolerance: float | None, trajectory: bool
) -> Recall:
    """Return the states after ``steps`` steps, without computing those that would only repeat.

    Each state is compared with the one before it, and with a landmark that is renewed at doubling
    intervals (Brent's method). That finds cycles of any length with one spare copy of the batch.

    Args:
        step: The function that takes one step. It must not write to its argument.
        cues: The initial states, of shape ``(..., neurons)``.
        steps: The greatest number of steps.
        tolerance: The distance within which two states count as the same. Pass None for stochastic
            dynamics, in which a repeated state means nothing.
        trajectory: Whether to record every state.
    """
    flat = cues.reshape(-1, cues.shape[-1])
    rows = torch.arange(len(flat), device=cues.device)
    found = Recall(flat.new_empty(flat.shape), torch.zeros_like(rows), torch.full_like(rows, steps))
    history = [flat] if trajectory else []
    size = max(len(flat) if trajectory else SCRATCH // flat.shape[1], 32)
    for some in rows.split(size):
        _run(step, flat[some], some, steps, tolerance, found, history)
    return Recall(
        states=found.states.view(cues.shape),
        period=found.period.view(cues.shape[:-1]),
        steps=found.steps.view(cues.shape[:-1]),
        trajectory=torch.stack(history).view(len(history), *cues.shape) if trajectory else None,
    )


def _run(
    step: Step,
    states: Tensor,
    rows: Tensor,
    steps: int,
    tolerance: float | None,
    found: Recall,
    history: list[Tensor],
) -> None:
    """Fill in ``rows`` of ``found``, and extend ``history`` unless it is empty."""
    final, period, taken = found.states, found.period, found.steps
    landmarks, landmark_time = states, 0
    for time in range(1, steps + 1):
        if len(rows) == 0:
            break
        previous, states = states, step(states, rows)
        if history:
            history.append(history[-1].index_copy(0, rows, states))
        if tolerance is None:
            continue

        moved = _distance(states, previous)
        fixed = moved <= tolerance
        # Relative to the stride, or an oscillation that is dying out would pass for a cycle.
        returned = _distance(states, landmarks) <= tolerance * moved.clamp(max=1)
        closed = rows[returned & (period[rows] == 0)]
        period[closed], taken[closed] = time - landmark_time, time
        period[rows[fixed]], taken[rows[fixed]] = 1, time - 1
        # The last landmark catches the cycles of two that parallel dynamics falls into late.
        if time >= 2 * landmark_time or time == steps - 2:
            landmarks, landmark_time = states, time

        done = fixed
        if not history:  # a cycle may stop in the phase that it would have at the cap
            length = period[rows]
            done = (length > 0) & ((steps - time) % length.clamp(min=1) == 0)
        if done.any():
            final[rows[done]] = states[done]
            rows, states, landmarks = rows[~done], states[~done], landmarks[~done]
    final[rows] = states


def _distance(these: Tensor, those: Tensor) -> Tensor:
    return (these - those).abs_().amax(1)
