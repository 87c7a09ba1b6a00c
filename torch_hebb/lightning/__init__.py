"""Modules, data and callbacks for a ``pytorch_lightning`` Trainer."""

from torch_hebb.lightning.causal import CausalLearner, TimeSeries
from torch_hebb.lightning.digits import Digits
from torch_hebb.lightning.monitor import MonitorCallback
from torch_hebb.lightning.reward import RewardLearner

__all__ = ["CausalLearner", "Digits", "MonitorCallback", "RewardLearner", "TimeSeries"]
