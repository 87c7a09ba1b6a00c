"""What a synapse does. A rule turns activity into factors, and transforms shape their sum."""

from torch_hebb.rules.abcd import ABCD
from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.rules.anti_oja import AntiOja
from torch_hebb.rules.base import Activity, Factors, Rule, Sum
from torch_hebb.rules.bcm import BCM
from torch_hebb.rules.chains import Chain, chain
from torch_hebb.rules.competitive import Instar, KrotovHopfield, SoftHebb
from torch_hebb.rules.components import Oja, Sanger
from torch_hebb.rules.differential import DifferentialHebbian, ErrorCorrecting, PlainHebbian
from torch_hebb.rules.dopamine import Eligibility, dopamine_stdp
from torch_hebb.rules.energy_saving import EnergySaving, NonLocalEnergySaving
from torch_hebb.rules.least_squares import RecursiveLeastSquares
from torch_hebb.rules.limits import Clip, SoftBounds
from torch_hebb.rules.miconi import Miconi
from torch_hebb.rules.normalized import Normalize, NormalizedThreeFactor
from torch_hebb.rules.plateau import Bidirectional, PlateauOverlap, btsp
from torch_hebb.rules.scaling import SynapticScaling
from torch_hebb.rules.sign_tables import SignTable
from torch_hebb.rules.stdp import InhibitorySTDP, PairSTDP, SpikeTiming, TripletSTDP
from torch_hebb.rules.storkey import Storkey
from torch_hebb.rules.three_factor import ThreeFactor
from torch_hebb.rules.transform import Change, Moments, Neurons, State, Transform

__all__ = [
    "ABCD",
    "BCM",
    "Activity",
    "AntiHebbian",
    "AntiOja",
    "Bidirectional",
    "Chain",
    "Change",
    "Clip",
    "DifferentialHebbian",
    "Eligibility",
    "EnergySaving",
    "ErrorCorrecting",
    "Factors",
    "InhibitorySTDP",
    "Instar",
    "KrotovHopfield",
    "Miconi",
    "Moments",
    "Neurons",
    "NonLocalEnergySaving",
    "Normalize",
    "NormalizedThreeFactor",
    "Oja",
    "PairSTDP",
    "PlainHebbian",
    "PlateauOverlap",
    "RecursiveLeastSquares",
    "Rule",
    "Sanger",
    "SignTable",
    "SoftBounds",
    "SoftHebb",
    "SpikeTiming",
    "State",
    "Storkey",
    "Sum",
    "SynapticScaling",
    "ThreeFactor",
    "Transform",
    "TripletSTDP",
    "btsp",
    "chain",
    "dopamine_stdp",
]
