"""Neuron models: how one neuron's state moves in one step, and what it puts out."""

from torch_hebb.neurons.conductance import ConductanceLIF
from torch_hebb.neurons.current import CurrentLIF
from torch_hebb.neurons.izhikevich import Izhikevich
from torch_hebb.neurons.leaky import Leaky
from torch_hebb.neurons.lif import LIF, AdaptiveLIF
from torch_hebb.neurons.model import NeuronModel, spike
from torch_hebb.neurons.release import ShortTermPlasticity

__all__ = [
    "LIF",
    "AdaptiveLIF",
    "ConductanceLIF",
    "CurrentLIF",
    "Izhikevich",
    "Leaky",
    "NeuronModel",
    "ShortTermPlasticity",
    "spike",
]
