"""What the monitor writes of a circuit's populations. Its projections are watched as layers."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_hebb.circuits import Circuit
from torch_hebb.learning.monitor import pictures
from torch_hebb.learning.monitor.canvas import WIDTH
from torch_hebb.learning.monitor.neurons import Entries

PATIENCE = 0.1
"""For how many recorded seconds a population must be silent or saturated, before a warning."""


class CircuitWatch:
    """Follows the populations in a circuit's last recording."""

    def __init__(self, name: str, circuit: Circuit) -> None:
        self._prefix, self._circuit = f"{name}." if name else "", circuit
        # An input that is given nothing is silent by design.
        reached = {each.target for each in circuit.projections.values()}
        self._sick_for = dict.fromkeys(reached, 0.0)

    def expect_entry(self) -> None:
        """Keep nothing, as the circuit has its own recording."""

    def entries(self, *, first: bool, detailed: bool, punished: bool) -> Entries:
        """Yield each population's mean rate, and the share of its neurons that put out nothing."""
        if (recording := self._circuit.last_recording) is None or not recording.steps:
            return
        for name, outputs in recording.populations.items():
            rates, tag = recording.rates(name), f"activity/{self._prefix}{name}"
            yield f"{tag}/rate", rates.mean()
            yield f"{tag}/silent", (rates == 0).float().mean()
            if detailed:
                yield f"{tag}/per_neuron", rates
            if outputs.is_sparse and name in self._sick_for:
                self._check(
                    name, float(rates.mean()) * recording.dt, recording.steps * recording.dt
                )

    def pictures(self, *, first: bool) -> Iterator[tuple[str, np.ndarray]]:
        """Yield a raster or a heat map of each population."""
        recording = self._circuit.last_recording
        for name, outputs in recording.populations.items() if recording and recording.steps else ():
            title = f"{self._prefix}{name}"
            yield (
                f"activity/{title}/map",
                pictures.of_activity(title, _end(outputs), "last time steps"),
            )

    def _check(self, name: str, share: float, seconds: float) -> None:
        sickness = "silent" if share == 0 else "firing at every step" if share > 0.99 else None
        self._sick_for[name] = self._sick_for[name] + seconds if sickness else 0.0
        if self._sick_for[name] >= PATIENCE:
            del self._sick_for[name]
            warnings.warn(
                f"population {self._prefix + name!r} is {sickness}; check its inputs, and the "
                "weights and the receptors of its projections",
                RuntimeWarning,
                stacklevel=2,
            )


def _end(outputs: Tensor) -> Tensor:
    last = torch.arange(max(len(outputs) - WIDTH, 0), len(outputs), device=outputs.device)
    return outputs.index_select(0, last).to_dense()
