"""Training a sequence of modules stage by stage, with what is frozen computed once."""

import itertools
import math
from collections.abc import Mapping

from torch import nn

from torch_hebb._checks import check_number
from torch_hebb.learning.credit import CreditScheme
from torch_hebb.nn.layer import PlasticLayer

from .cache import FrozenFeatures


def needs_reward(network: nn.Module) -> bool:
    """Whether any layer of the network has a rule that is not unsupervised."""
    return any(
        layer.learns and not (layer.hebbian and layer.hebbian.unsupervised)
        for layer in network.modules()
        if isinstance(layer, PlasticLayer)
    )


class Stages:
    """Cuts a sequence of modules into early stages, which learn one after another, and a last one.

    Args:
        network: The modules.
        epochs: For each early stage in order, the name of its last module and how long it learns.
        cache_mb: How much of the frozen stages' output to keep.

    Attributes:
        index: The position of the stage that is learning.
        current: The modules of that stage.
        frozen: The modules before it, behind their cache.
    """

    def __init__(self, network: nn.Module, epochs: Mapping[str, float], cache_mb: float) -> None:
        if not isinstance(network, nn.Sequential):
            raise TypeError(
                "stages need an nn.Sequential or a dict of modules as the network, got "
                f"{type(network).__name__}"
            )
        if isinstance(network, CreditScheme):
            raise TypeError(
                f"stages cannot cut through a {type(network).__name__}, whose layers learn "
                "together; wrap only the last stage, as the last module of the network"
            )
        paths = [path for path, _ in network.named_modules(remove_duplicate=False)]
        names = [path for path in paths if path and "." not in path]
        if [name for name in names[:-1] if name in epochs] != list(epochs):
            raise ValueError(
                f"stages must name modules from {names[:-1]}, in that order, got {list(epochs)}"
            )
        self._network = network
        self._cuts = [0, *(names.index(name) + 1 for name in epochs), len(names)]
        lengths = [check_number(f"the epochs of stage {n!r}", e, 0) for n, e in epochs.items()]
        self._ends = list(itertools.accumulate(lengths))
        self._cache_bytes = int(check_number("cache_mb", cache_mb, 0) * 2**20)
        for layer in self._layers(0, self._cuts[-2]):
            if needs_reward(layer):
                raise ValueError(
                    f"{layer.label} learns from reward, but there is no guess to reward before "
                    "the last stage; give it an unsupervised rule, or move it to the last stage"
                )
        self.index = -1
        self.current: nn.Module = nn.Sequential()
        self.frozen = FrozenFeatures(nn.Sequential(), 0)

    @property
    def in_last(self) -> bool:
        """Whether the stage that is learning is the last."""
        return self.index == len(self._ends)

    def index_at(self, epoch: int, batch: int, batches: float) -> int:
        """The stage that learns at a batch of an epoch of ``batches``, infinite if unknown."""
        if math.isinf(batches) and any(end % 1 for end in self._ends):
            raise ValueError(
                "a stage ends within an epoch, but the training loader has no length; give the "
                "data set a __len__, set the Trainer's limit_train_batches, or use whole epochs"
            )
        return sum(epoch + batch / batches >= end for end in self._ends)

    def enter(self, index: int) -> None:
        """Put one stage in training mode and all others in evaluation mode."""
        start, stop = self._cuts[index : index + 2]
        for position, module in enumerate(self._network):
            module.train(start <= position < stop)
        for layer in self._layers(0, start):
            layer.forget()
        self.index, self.current = index, self._network[start:stop]
        self.frozen = FrozenFeatures(self._network[:start], self._cache_bytes)

    def leave(self) -> None:
        """Drop the cache, as the weights may now be changed from outside."""
        self.index, self.frozen = -1, FrozenFeatures(nn.Sequential(), 0)

    def _layers(self, start: int, stop: int) -> list[PlasticLayer]:
        inside = self._network[start:stop].modules()
        return [module for module in inside if isinstance(module, PlasticLayer)]
