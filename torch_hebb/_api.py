"""The flat public API."""

from typing import TYPE_CHECKING

from torch_hebb import functional, neurons, rules, theory
from torch_hebb.causal import CausalMap, Significance
from torch_hebb.circuits import Circuit, PoissonInput, Population, Projection, Recording, SpikeInput
from torch_hebb.cli.loading import load_network
from torch_hebb.functional.coding import Coding
from torch_hebb.functional.dynamics import Ending, Recall
from torch_hebb.kernels import use_compiled
from torch_hebb.learning.baseline import RewardBaseline
from torch_hebb.learning.convert import convert
from torch_hebb.learning.convert.forms import register_conversion
from torch_hebb.learning.convert.revert import revert
from torch_hebb.learning.credit import CreditScheme
from torch_hebb.learning.credit.schemes.direct import DirectFeedback
from torch_hebb.learning.credit.schemes.feedback import Feedback
from torch_hebb.learning.credit.schemes.local_heads import LocalHeads
from torch_hebb.learning.credit.schemes.perturbation import Perturbation
from torch_hebb.learning.credit.schemes.recurrent_feedback import RecurrentFeedback
from torch_hebb.learning.credit.slopes import register_feedback
from torch_hebb.learning.eligibility import EligibilityTraces
from torch_hebb.learning.monitor import Monitor
from torch_hebb.learning.optimizer import LocalOptimizer
from torch_hebb.learning.reinforce import modulate, reinforce
from torch_hebb.learning.rewiring import rewire
from torch_hebb.memory.file import load_memory, save_memory
from torch_hebb.memory.probes import basin_radius, storage_capacity
from torch_hebb.memory.recurrent import DilutedRecurrent
from torch_hebb.nn.activations import Choice, KWinners, Sign, Step, Tanh
from torch_hebb.nn.attention import DilutedAttention
from torch_hebb.nn.conv import DilutedConv2d
from torch_hebb.nn.conv1d import DilutedConv1d
from torch_hebb.nn.embedding import DilutedEmbedding
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.nn.retina import CenterSurround
from torch_hebb.nn.rnn.layer import DilutedRNN
from torch_hebb.nn.sequences import LastStep
from torch_hebb.sweeps import independent_runs
from torch_hebb.synapses.write import DivergenceError
from torch_hebb.trials.network import LayeredNetwork
from torch_hebb.trials.outcome import History, Outcome
from torch_hebb.trials.protocol import TrialAndError

if TYPE_CHECKING:  # it brings Gymnasium, so the package imports it only when it is asked for
    from torch_hebb.agents.agent import Agent

__all__ = [
    "Agent",
    "CausalMap",
    "CenterSurround",
    "Choice",
    "Circuit",
    "Coding",
    "CreditScheme",
    "DilutedAttention",
    "DilutedConv1d",
    "DilutedConv2d",
    "DilutedEmbedding",
    "DilutedLinear",
    "DilutedRNN",
    "DilutedRecurrent",
    "DirectFeedback",
    "DivergenceError",
    "EligibilityTraces",
    "Ending",
    "Feedback",
    "History",
    "KWinners",
    "LastStep",
    "LayeredNetwork",
    "LocalHeads",
    "LocalOptimizer",
    "Monitor",
    "Outcome",
    "Perturbation",
    "PlasticLayer",
    "PoissonInput",
    "Population",
    "Projection",
    "Recall",
    "Recording",
    "RecurrentFeedback",
    "RewardBaseline",
    "Sign",
    "Significance",
    "SpikeInput",
    "Step",
    "Tanh",
    "TrialAndError",
    "basin_radius",
    "convert",
    "functional",
    "independent_runs",
    "load_memory",
    "load_network",
    "modulate",
    "neurons",
    "register_conversion",
    "register_feedback",
    "reinforce",
    "revert",
    "rewire",
    "rules",
    "save_memory",
    "storage_capacity",
    "theory",
    "use_compiled",
]
