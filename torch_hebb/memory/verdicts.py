"""Whether cues are recalled, and whether enough of them are, found with as few steps as possible.

A cue that fails often wanders until the last step, while one that succeeds is done after a few. So
the cues that look worst are run first: once too many have failed, the others cannot matter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hebb._fast_paths import hooked
from torch_hebb.functional.coding import Coding
from torch_hebb.memory.patterns import TWO_STATE
from torch_hebb.memory.recall import STEPS, Dynamics, clamp_like
from torch_hebb.memory.recurrent import DilutedRecurrent
from torch_hebb.nn.activations import Sign, Step
from torch_hebb.synapses.base import full_precision

FIRST_STEPS = 4
"""Every cue takes this many steps, after which most of those that succeed have done so."""


def recalled(memory: DilutedRecurrent, states: Tensor, patterns: Tensor, least: float) -> Tensor:
    """Return which states have an overlap beyond chance of at least ``least`` with the patterns."""
    firing, wanted = states > (1 + memory.coding.value) / 2, patterns > 0
    errors = (firing != wanted).sum(-1)
    if least == 1:
        return errors == 0
    neurons, fired, due = states.shape[-1], firing.sum(-1).cpu(), wanted.sum(-1).cpu()
    by_chance = (fired * (neurons - due) + due * (neurons - fired)).double() / neurons
    return (errors.cpu() <= (1 - least) * by_chance + 1e-9).to(states.device)


@dataclass(frozen=True, eq=False)
class Judge:
    """Tells for which patterns at least ``needed`` of ``trials`` damaged copies are recalled."""

    memory: DilutedRecurrent
    patterns: Tensor
    trials: int
    needed: int
    least_overlap: float
    generator: torch.Generator | None
    options: dict[str, Any]

    def __post_init__(self) -> None:
        if self.options:  # a wrong one is refused even if no pattern is stable
            unclamped = self.options | {"clamp": None}
            self.memory.recall(self._flat[:0], **unclamped)

    def holds(self, rows: np.ndarray, flipped: np.ndarray) -> np.ndarray:
        """Judge some patterns, given which bits to flip: ``(trials, len(rows), neurons)``."""
        patterns = self._flat[rows]
        to_opposite = 1 + self.memory.coding.value - 2 * patterns
        flips = torch.from_numpy(flipped.view(np.uint8)).to(patterns)
        cues = torch.addcmul(patterns, flips, to_opposite)
        if self._can_stop_early:
            with torch.inference_mode(), full_precision(cues.device):
                return self._worst_first(cues, patterns)
        options = self.options
        if (clamp := options.get("clamp")) is not None:
            clamp = clamp_like(clamp, self.patterns.expand(self.trials, *self.patterns.shape))
            options = options | {"clamp": clamp.reshape(self.trials, *self._flat.shape)[:, rows]}
        ends = self.memory.recall(cues, generator=self.generator, **options)
        successes = recalled(self.memory, ends, patterns, self.least_overlap).sum(0)
        return successes.cpu().numpy() >= self.needed

    @cached_property
    def _flat(self) -> Tensor:
        return self.patterns.reshape(-1, self.patterns.shape[-1])

    @cached_property
    def _can_stop_early(self) -> bool:
        """Whether the dynamics are parallel, deterministic and have two states."""
        activation = self.memory.activation
        plain = self.options.keys() <= {"steps"} and not hooked(activation)
        return plain and type(activation) in TWO_STATE and self._steps >= FIRST_STEPS

    @property
    def _steps(self) -> int:
        return int(self.options.get("steps", STEPS))

    def _worst_first(self, cues: Tensor, patterns: Tensor) -> np.ndarray:
        states = cues.flatten(0, 1)
        for _ in range(FIRST_STEPS + self._steps % 2):
            states = self._step(states)
        left = (self._steps - FIRST_STEPS) // 2 * 2
        errors = (states.view_as(cues) - patterns).abs_()
        distance = errors.sum(-1, dtype=torch.float32).cpu().numpy()
        # A cue that has reached a stable pattern stays there.
        known_stable = self.least_overlap == 1 and self.memory.winner_share is None
        waiting = distance > 0 if known_stable else np.ones(distance.shape, bool)
        may_fail = np.full(len(patterns), self.trials - self.needed)
        worst = (-distance).argsort(0).argsort(0) <= may_fail
        for turn in worst, ~worst:
            undecided = (may_fail >= 0) & (waiting.sum(0) > may_fail)
            if len(chosen := np.flatnonzero(waiting & turn & undecided)):
                owners = chosen % len(patterns)
                ends = _final_states(self._step, states[chosen], left)
                right = recalled(self.memory, ends, patterns[owners], self.least_overlap)
                may_fail -= np.bincount(owners[~right.cpu().numpy()], minlength=len(patterns))
            waiting &= ~turn
        return may_fail >= 0

    @cached_property
    def _step(self) -> Callable[[Tensor], Tensor]:
        """One parallel step. For a small memory, its cost is the number of calls to torch."""
        memory = self.memory
        if memory.sparse or memory.offset or type(memory.activation) not in (Step, Sign):
            return Dynamics(memory=memory, offset=memory.offset, activation=memory.activation)
        weight, threshold = memory.weight_matrix().T.contiguous(), memory.threshold
        if memory.coding is Coding.BINARY:
            return lambda states: states.mm(weight).gt_(threshold)
        silent = weight.new_tensor(-1)
        return lambda states: silent.add(states.mm(weight).gt_(threshold), alpha=2)


def _final_states(step: Callable[[Tensor], Tensor], states: Tensor, steps: int) -> Tensor:
    """Return the states after an even number of steps, and drop those that repeat every two."""
    rows = _at_least_four(torch.arange(len(states), device=states.device))
    final, states, time = states.clone(), states[rows], 0
    while time < steps and len(rows):
        stride = min(2 + time // 4 * 2, steps - time)  # a comparison costs as much as three steps
        for _ in range(stride - 2):
            states = step(states)
        before, states, time = states, step(step(states)), time + stride
        moving = before.sub(states).abs_().amax(1).nonzero().view(-1)
        if len(moving) < len(rows):
            final.index_copy_(0, rows, states)
            moving = _at_least_four(moving)
            rows, states = rows.index_select(0, moving), states.index_select(0, moving)
    return final.index_copy_(0, rows, states)


def _at_least_four(rows: Tensor) -> Tensor:
    """Repeat a few rows, for which BLAS would round otherwise, and break ties at h = θ so."""
    return rows.repeat(4)[:4] if len(rows) < 4 else rows
