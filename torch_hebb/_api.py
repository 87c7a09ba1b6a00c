"""The flat public API."""

from torch_hebb import functional, rules, theory
from torch_hebb.functional.coding import Coding
from torch_hebb.functional.dynamics import Outcome, Recall
from torch_hebb.kernels import use_compiled
from torch_hebb.learning.monitor import Monitor
from torch_hebb.learning.optimizer import LocalOptimizer
from torch_hebb.learning.reinforce import reinforce
from torch_hebb.nn.activations import KWinners, Sign, Step, Tanh
from torch_hebb.nn.causal import CausalMap
from torch_hebb.nn.conv import DilutedConv2d
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.nn.memory_file import load_memory, save_memory
from torch_hebb.nn.probes import basin_radius, storage_capacity
from torch_hebb.nn.recurrent import DilutedRecurrent
from torch_hebb.nn.update import DivergenceError

__all__ = [
    "CausalMap",
    "Coding",
    "DilutedConv2d",
    "DilutedLinear",
    "DilutedRecurrent",
    "DivergenceError",
    "KWinners",
    "LocalOptimizer",
    "Monitor",
    "Outcome",
    "PlasticLayer",
    "Recall",
    "Sign",
    "Step",
    "Tanh",
    "basin_radius",
    "functional",
    "load_memory",
    "reinforce",
    "rules",
    "save_memory",
    "storage_capacity",
    "theory",
    "use_compiled",
]
