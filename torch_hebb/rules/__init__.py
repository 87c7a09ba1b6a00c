"""What a synapse does. A rule turns activity into per-neuron factors, and no more."""

from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.rules.base import Activity, Factors, Rule
from torch_hebb.rules.energy_saving import EnergySaving, NonLocalEnergySaving

__all__ = ["Activity", "AntiHebbian", "EnergySaving", "Factors", "NonLocalEnergySaving", "Rule"]
