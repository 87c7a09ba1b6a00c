"""Noticing that a whole layer has fallen silent or saturated."""

import warnings

from torch_hebb.learning.monitor import neurons
from torch_hebb.learning.monitor.passes import Passes

PATIENCE = 16
"""How many samples in a row a layer must be silent or saturated for, before a warning."""


class Health:
    """Follows a layer that looks sick step by step, since one sample may do so by chance."""

    def __init__(self, passes: Passes) -> None:
        self._passes = passes
        self._watched = [n for n, each in passes.populations.items() if not neurons.is_linear(each)]
        self._suspects: dict[str, int] = {}

    def check_all(self) -> None:
        """Look at every layer that has not been reported."""
        for name in list(self._watched):
            self._check(name)

    def follow_suspects(self) -> None:
        """Look only at the layers that were sick at the step before."""
        for name in list(self._suspects):
            self._check(name)

    def _check(self, name: str) -> None:
        layer, samples = self._passes.layers[name], self._suspects.pop(name, 0)
        last = self._passes.last(name)
        if last is None or (sickness := neurons.sickness(layer, states := last.states)) is None:
            return
        samples += min(last.batch.numel(), len(states))
        if samples < PATIENCE:
            self._suspects[name] = samples
            return
        self._watched.remove(name)
        share = float(neurons.firing(layer, states).mean())
        warnings.warn(
            f"layer {name!r} is {sickness}: {share:.0%} of its neurons fire, so its output says "
            "nothing about the input. Check the input and the learning rate, "
            f"{'raise' if share else 'lower'} its threshold, or use KWinners.",
            RuntimeWarning,
            stacklevel=4,
        )
