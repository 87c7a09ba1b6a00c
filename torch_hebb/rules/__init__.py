"""What a synapse does. A rule turns activity into per-neuron factors, and no more."""

from torch_hebb.rules.abcd import ABCD
from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.rules.anti_oja import AntiOja
from torch_hebb.rules.base import Activity, Factors, Rule
from torch_hebb.rules.bcm import BCM
from torch_hebb.rules.competitive import Instar, KrotovHopfield, SoftHebb
from torch_hebb.rules.components import Oja, Sanger
from torch_hebb.rules.differential import DifferentialHebbian, ErrorCorrecting, PlainHebbian
from torch_hebb.rules.energy_saving import EnergySaving, NonLocalEnergySaving
from torch_hebb.rules.least_squares import RecursiveLeastSquares
from torch_hebb.rules.miconi import Miconi
from torch_hebb.rules.sign_tables import SignTable
from torch_hebb.rules.storkey import Storkey
from torch_hebb.rules.three_factor import NormalizedThreeFactor, ThreeFactor

__all__ = [
    "ABCD",
    "BCM",
    "Activity",
    "AntiHebbian",
    "AntiOja",
    "DifferentialHebbian",
    "EnergySaving",
    "ErrorCorrecting",
    "Factors",
    "Instar",
    "KrotovHopfield",
    "Miconi",
    "NonLocalEnergySaving",
    "NormalizedThreeFactor",
    "Oja",
    "PlainHebbian",
    "RecursiveLeastSquares",
    "Rule",
    "Sanger",
    "SignTable",
    "SoftHebb",
    "Storkey",
    "ThreeFactor",
]
