"""The classes of :mod:`torch_hebb.lightning`, for a Trainer of ``lightning.pytorch``.

That package is not a dependency: ``pip install lightning``.
"""

from lightning.pytorch import Callback, LightningDataModule, LightningModule

from torch_hebb.lightning.digits import DigitSplits
from torch_hebb.lightning.monitor import Monitoring
from torch_hebb.lightning.reward import RewardLearning


class RewardLearner(RewardLearning, LightningModule):
    __doc__ = RewardLearning.__doc__


class Digits(DigitSplits, LightningDataModule):
    __doc__ = DigitSplits.__doc__


class MonitorCallback(Monitoring, Callback):
    __doc__ = Monitoring.__doc__
