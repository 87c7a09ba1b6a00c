"""Modules, data modules and callbacks for a Lightning Trainer."""

from .agents import AgentLearner
from .base import PlasticModule
from .causal import CausalLearner, TimeSeries
from .digits import Digits
from .image_data import CIFAR10, MNIST, FashionMNIST, ImageFolder
from .images import ImageLearner
from .memory import MemoryLearner, PatternFile, RandomPatterns
from .monitor import MonitorCallback
from .reward import RewardLearner
from .rewiring import RewiringCallback
from .table_data import LabelledTable
from .tables import TableLearner
from .task_data import TaskTrials
from .tasks import TaskLearner
from .trials import PairFiles, RandomPairs, TrialAndErrorLearner

__all__ = [
    "CIFAR10",
    "MNIST",
    "AgentLearner",
    "CausalLearner",
    "Digits",
    "FashionMNIST",
    "ImageFolder",
    "ImageLearner",
    "LabelledTable",
    "MemoryLearner",
    "MonitorCallback",
    "PairFiles",
    "PatternFile",
    "PlasticModule",
    "RandomPairs",
    "RandomPatterns",
    "RewardLearner",
    "RewiringCallback",
    "TableLearner",
    "TaskLearner",
    "TaskTrials",
    "TimeSeries",
    "TrialAndErrorLearner",
]
