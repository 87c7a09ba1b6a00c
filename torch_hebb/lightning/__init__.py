"""Modules, data and callbacks for a ``pytorch_lightning`` Trainer."""

from torch_hebb.lightning.causal import CausalLearner, TimeSeries
from torch_hebb.lightning.digits import Digits
from torch_hebb.lightning.image_data import CIFAR10, MNIST, FashionMNIST, ImageFolder
from torch_hebb.lightning.images import ImageLearner
from torch_hebb.lightning.memory import MemoryLearner, PatternFile, RandomPatterns
from torch_hebb.lightning.monitor import MonitorCallback
from torch_hebb.lightning.reward import RewardLearner
from torch_hebb.lightning.trials import PairFiles, RandomPairs, TrialAndErrorLearner

__all__ = [
    "CIFAR10",
    "MNIST",
    "CausalLearner",
    "Digits",
    "FashionMNIST",
    "ImageFolder",
    "ImageLearner",
    "MemoryLearner",
    "MonitorCallback",
    "PairFiles",
    "PatternFile",
    "RandomPairs",
    "RandomPatterns",
    "RewardLearner",
    "TimeSeries",
    "TrialAndErrorLearner",
]
