"""Noticing that the reward stays at chance, and finding the likely cause."""

import math
from collections.abc import Mapping

from torch_hebb.learning.monitor.neurons import is_linear, sickness
from torch_hebb.learning.monitor.passes import Passes, has_constant_input, states_in
from torch_hebb.learning.monitor.weights import rms

UPDATES, GUESSES = 300, 500
"""A verdict rests on at least this many updates, and this many guesses for each possible answer."""

GROWTH, MOSTLY, CERTAIN, TINY_STEP = 5.0, 0.9, 10.0, 1e-4
"""What counts as a cause: a factor on the initial weights, a share of the neurons, a margin of the
choice, and a step against the weights."""


class Diagnosis:
    """Follows the entries of a run in stretches, and judges each when it is long enough."""

    def __init__(self, passes: Passes) -> None:
        self._passes, self._told = passes, False
        self._first_sizes = {name: rms(layer) for name, layer in passes.layers.items()}
        self._begin()

    def _begin(self) -> None:
        self._updates, self._guesses, self._rewards, self._commonest = 0, 0, 0.0, 1.0
        self._steps: list[float] = []

    def add(self, entry: Mapping[str, float], updates: int, guesses: int) -> str | None:
        """Take the scalars of one entry. Return a message, once, if the run is at chance."""
        if self._told or "reward/chance" not in entry:
            self._begin()
            return None
        self._updates, self._guesses = self._updates + updates, self._guesses + guesses
        self._rewards += entry["reward/rate"] * guesses
        self._commonest = min(self._commonest, entry["choice/commonest"])
        self._steps += [value for tag, value in entry.items() if tag.endswith("/turn")]
        chance = entry["reward/chance"]
        if self._updates < UPDATES or self._guesses * chance < GUESSES:
            return None
        rate = self._rewards / self._guesses
        rising = entry["reward/rate"] > rate + _tolerance(rate, guesses)
        finding = None if rising else self._finding(rate, chance)
        message = finding and f"{finding}. The likely cause: {self._cause(entry)}."
        self._told = finding is not None
        self._begin()
        return message

    def _finding(self, rate: float, chance: float) -> str | None:
        # Far below 1 / N, the task is not one right answer out of N, so chance is unknown.
        if abs(rate - chance) <= _tolerance(chance, self._guesses):
            return (
                f"the reward has stayed at chance for {self._updates} updates: {rate:.1%}, where "
                f"guessing gives {chance:.1%}"
            )
        # With classes of unequal size, chance is the share of the one that is always answered.
        contextual = not has_constant_input(self._passes.recent(next(iter(self._passes.layers))))
        if self._commonest >= 0.99 and rate < 0.9 and contextual:
            return (
                f"the reward has stayed at chance for {self._updates} updates: {rate:.1%}, from "
                "the same answer to every input"
            )
        return None

    def _cause(self, entry: Mapping[str, float]) -> str:
        passes = self._passes
        for name, first in self._first_sizes.items():
            if first and (growth := entry.get(f"weights/{name}/rms", 0) / first) > GROWTH:
                return (
                    f"the weights of layer {name!r} have grown {growth:.0f}-fold; lower the "
                    "learning rate"
                )
        for place, (name, layer) in enumerate(passes.populations.items()):
            if passes.last(name) is None:
                continue
            if has_constant_input(calls := passes.recent(name)):
                before = "the activation and the thresholds before it" if place else "the data"
                return f"layer {name!r} gets the same input for every sample; check {before}"
            if state := sickness(layer, states_in(calls)):
                return f"layer {name!r} is {state}; check its threshold and the scale of its input"
            dead = entry[f"activity/{name}/dead"]
            if dead >= MOSTLY and layer.winner_share is None and not is_linear(layer):
                return (
                    f"{dead:.0%} of the neurons of layer {name!r} are dead; lower the learning "
                    "rate or the threshold"
                )
            if (flat := entry.get(f"activity/{name}/saturated", 0)) >= MOSTLY:
                return f"layer {name!r} is {flat:.0%} saturated; standardize the input"
        if not any(self._steps):
            return (
                "no weight changes; call th.reinforce before the monitor's step, and check the "
                "learning rate and `plastic`"
            )
        if (margin := entry.get("choice/margin", 0)) > CERTAIN:
            return (
                f"the choice has a margin of {margin:.3g}, so it hardly explores; standardize the "
                "input, or lower the learning rate"
            )
        if (step := max(self._steps)) < TINY_STEP:
            return f"a step turns the weights by at most {step:.1g}; raise the learning rate"
        return (
            "the task, since the layers look healthy; check that each reward belongs to its "
            "sample, and that the input holds the answer. A hard task may only need longer"
        )


def _tolerance(rate: float, guesses: int) -> float:
    """Return three standard errors of a reward rate, or at least a gain too small to count."""
    return math.sqrt(rate * (1 - rate)) * max(3 / math.sqrt(guesses), 0.05)
