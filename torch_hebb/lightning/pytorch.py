"""The classes of :mod:`torch_hebb.lightning`, for a Trainer of ``lightning.pytorch``.

That package is not a dependency: ``pip install lightning``.
"""

# The type checker sees the mixins on the bases of pytorch_lightning, which clash with these.
# mypy: disable-error-code="misc"

from lightning.pytorch import Callback, LightningDataModule, LightningModule

from torch_hebb.lightning.causal import CausalLearning, SeriesData
from torch_hebb.lightning.digits import DigitSplits
from torch_hebb.lightning.image_data import (
    CIFAR10Splits,
    FashionMNISTSplits,
    FolderSplits,
    MNISTSplits,
)
from torch_hebb.lightning.images import ImageLearning
from torch_hebb.lightning.memory import MemoryLearning, PatternFileData, RandomPatternData
from torch_hebb.lightning.monitor import Monitoring
from torch_hebb.lightning.reward import RewardLearning
from torch_hebb.lightning.trials import PairFileData, RandomPairData, TrialAndErrorLearning


class CausalLearner(CausalLearning, LightningModule):
    __doc__ = CausalLearning.__doc__


class ImageLearner(ImageLearning, LightningModule):
    __doc__ = ImageLearning.__doc__


class MemoryLearner(MemoryLearning, LightningModule):
    __doc__ = MemoryLearning.__doc__


class RewardLearner(RewardLearning, LightningModule):
    __doc__ = RewardLearning.__doc__


class TrialAndErrorLearner(TrialAndErrorLearning, LightningModule):
    __doc__ = TrialAndErrorLearning.__doc__


class CIFAR10(CIFAR10Splits, LightningDataModule):
    __doc__ = CIFAR10Splits.__doc__


class Digits(DigitSplits, LightningDataModule):
    __doc__ = DigitSplits.__doc__


class FashionMNIST(FashionMNISTSplits, LightningDataModule):
    __doc__ = FashionMNISTSplits.__doc__


class ImageFolder(FolderSplits, LightningDataModule):
    __doc__ = FolderSplits.__doc__


class MNIST(MNISTSplits, LightningDataModule):
    __doc__ = MNISTSplits.__doc__


class PairFiles(PairFileData, LightningDataModule):
    __doc__ = PairFileData.__doc__


class PatternFile(PatternFileData, LightningDataModule):
    __doc__ = PatternFileData.__doc__


class RandomPairs(RandomPairData, LightningDataModule):
    __doc__ = RandomPairData.__doc__


class RandomPatterns(RandomPatternData, LightningDataModule):
    __doc__ = RandomPatternData.__doc__


class TimeSeries(SeriesData, LightningDataModule):
    __doc__ = SeriesData.__doc__


class MonitorCallback(Monitoring, Callback):
    __doc__ = Monitoring.__doc__
