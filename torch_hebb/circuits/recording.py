"""What to record of a run, and what was recorded."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Probe(NamedTuple):
    """A variable or some weights to sample.

    Attributes:
        places: Which entries of the flattened tensor.
        shape: The shape of one sample.
    """

    places: Tensor
    shape: torch.Size


class Events(NamedTuple):
    """Outputs other than zero, each with the key step · size + neuron. The keys rise."""

    keys: Tensor
    values: Tensor

    @classmethod
    def of(cls, outputs: Tensor, first: int = 0) -> "Events":
        """Find them in dense outputs, whose first entry has the key ``first``."""
        keys = outputs.flatten().nonzero()[:, 0]
        return cls(keys + first, outputs.flatten()[keys])

    def dense(self, *shape: int) -> Tensor:
        zeros = self.values.new_zeros(shape)
        zeros.view(-1)[self.keys] = self.values
        return zeros

    def sparse(self, steps: int, size: int) -> Tensor:
        places = torch.stack([self.keys // size, self.keys % size])
        return torch.sparse_coo_tensor(
            places, self.values, (steps, size), is_coalesced=True, check_invariants=False
        )


@dataclass(frozen=True, eq=False)
class Recording:
    """What :meth:`Circuit.run` recorded.

    ``recording["E.v"]`` has the samples of a variable, or of a projection's weights. They have a
    first dimension for :attr:`times`, and are taken at the end of a step.

    Attributes:
        dt: The length of a step, in seconds.
        start: The circuit's time when the run began.
        steps: The number of steps.
        every: The number of steps from one sample to the next.
        populations: The outputs of each recorded population, by its name.
        samples: The samples of each recorded variable and projection, by its name.
    """

    dt: float
    start: float
    steps: int
    every: int
    populations: Mapping[str, Tensor]
    samples: Mapping[str, Tensor]

    def __repr__(self) -> str:
        return f"Recording({self.steps * self.dt:g} s of {[*self.populations, *self.samples]})"

    def __getitem__(self, name: str) -> Tensor:
        return self.samples[name] if name in self.samples else self.outputs(name)

    @property
    def times(self) -> Tensor:
        """The time of each sample, in seconds."""
        count = torch.arange(1, self.steps // self.every + 1, dtype=torch.float64)
        return self.start + count * self.every * self.dt

    def outputs(self, population: str) -> Tensor:
        """Return a population's outputs, ``(steps, neurons)``: sparse spikes, or dense rates."""
        if population not in self.populations:
            raise KeyError(
                f"{population!r} was not recorded; this has {[*self.populations, *self.samples]}, "
                "so name it in run(record=[...])"
            )
        return self.populations[population]

    def spikes(self, population: str) -> tuple[Tensor, Tensor]:
        """Return the time and the neuron of each spike. Its time is the start of its step."""
        steps, neurons = self.outputs(population).to_sparse().indices()
        return self.start + steps.double() * self.dt, neurons

    def rates(self, population: str) -> Tensor:
        """Return each neuron's firing rate in hertz, or the mean of its graded output."""
        outputs = self.outputs(population)
        if not outputs.is_sparse:
            return outputs.mean(0)
        counts = outputs.values().new_zeros(outputs.shape[1])
        return counts.index_add_(0, outputs.indices()[1], outputs.values()) / (self.steps * self.dt)
