"""Named populations of neurons, joined by projections with delays, which learn as they run."""

from torch_hebb.circuits.circuit import Circuit
from torch_hebb.circuits.populations import PoissonInput, Population, SpikeInput
from torch_hebb.circuits.projection import Projection
from torch_hebb.circuits.recording import Recording

__all__ = ["Circuit", "PoissonInput", "Population", "Projection", "Recording", "SpikeInput"]
