"""Which parts of a model learn from a global signal, and what each of them plans."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

from torch import nn

from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.signals import Modulator, Reward, check_reward, check_signal
from torch_hebb.plasticity.update import Update

Scales = Callable[[PlasticLayer], float]
"""Returns what multiplies the rates of a layer."""


class Signal(NamedTuple):
    """A checked global signal: a reward in [0, 1], or a signed factor of the Hebbian rule."""

    value: Modulator
    signed: bool = False

    @classmethod
    def of(cls, reward: Reward | None, signal: Reward | None) -> Self:
        """Check the arguments of a method that takes either a reward or a signed signal."""
        if signal is None and reward is not None:
            return cls(check_reward(reward))
        if reward is None and signal is not None:
            return cls(check_signal(signal), signed=True)
        raise TypeError("give either a reward in [0, 1] or a signal= of any sign, and not both")

    def plan(self, layer: PlasticLayer, scale: float) -> Update:
        """Return what this signal asks of a layer that takes it directly."""
        if self.signed:
            return layer.plan({"hebbian": self.value}, scale=scale)
        return layer.plan_reward(self.value, scale)


class CreditAssignment(nn.Module):
    """A module that turns the global signal into a modulator for each neuron of its layers.

    Attributes:
        last_batch: What it remembers of its last pass in training mode, or None.
    """

    last_batch: Any = None

    @abstractmethod
    def own_layers(self) -> Iterable[PlasticLayer]:
        """Return the layers that it plans for. Any others inside it take the signal directly."""

    @abstractmethod
    def plan(self, signal: Signal, scales: Scales) -> list[Update]:
        """Return the updates of those layers for the last pass, and change nothing yet."""


class Learners:
    """The plastic layers of a model, and the modules that assign credit to some of them."""

    def __init__(self, model: nn.Module) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
        self.layers: dict[str, PlasticLayer] = {}
        self.wrappers: list[CreditAssignment] = []
        for name, module in model.named_modules():
            bases = type(module).__mro__  # far quicker than isinstance is for an abstract class
            if PlasticLayer in bases:
                self.layers[name] = module
            elif CreditAssignment in bases:
                self.wrappers.append(module)
        if not self.layers:
            raise ValueError(
                f"this {type(model).__name__} holds no torch_hebb layer, such as DilutedLinear"
            )

    @classmethod
    def of(cls, layers: Iterable[PlasticLayer], wrappers: Iterable[CreditAssignment]) -> Self:
        """Return the learners of a model of which only these parts were kept."""
        learners = cls.__new__(cls)
        learners.layers = {str(index): layer for index, layer in enumerate(layers)}
        learners.wrappers = list(wrappers)
        return learners

    def plan(self, signals: Iterable[Signal], scales: Scales) -> list[list[Update]]:
        """Return, for each signal, the updates of those that took part in the last pass."""
        return plan_updates(self.taking_part(), signals, scales)

    def taking_part(self) -> list[PlasticLayer | CreditAssignment]:
        """Return those in training mode, and of them the ones with activity not yet learnt from."""
        owned = {layer for wrapper in self.wrappers for layer in wrapper.own_layers()}
        direct = [layer for layer in self.layers.values() if layer.learns and layer not in owned]
        for layer in direct:
            if layer.wrapped and layer.training:
                raise RuntimeError(
                    f"{layer.label} learns through th.Feedback or th.Perturbation, so pass that "
                    "wrapper, or a model that holds it, in the place of the layer or of a slice"
                )
        learners: list[PlasticLayer | CreditAssignment] = [*self.wrappers, *direct]
        training = [each for each in learners if each.training]
        active = [each for each in training if each.last_batch is not None]
        fresh = [each for each in active if not each.last_batch.reinforced]  # type: ignore[union-attr]
        # With none to choose, the first one is left to say what is missing.
        return fresh or active or training[:1] or learners[:1]


def plan_updates(
    chosen: Sequence[PlasticLayer | CreditAssignment], signals: Iterable[Signal], scales: Scales
) -> list[list[Update]]:
    """Return the updates of these learners for each signal, and mark their activity as used."""
    plans = [[u for each in chosen for u in _plan(each, signal, scales)] for signal in signals]
    for each in chosen:
        if each.last_batch is not None:
            each.last_batch.reinforced = True
    return plans


def _plan(learner: PlasticLayer | CreditAssignment, signal: Signal, scales: Scales) -> list[Update]:
    if isinstance(learner, CreditAssignment):
        return learner.plan(signal, scales)
    return [signal.plan(learner, scales(learner))]


def plastic_layers(model: nn.Module) -> dict[str, PlasticLayer]:
    """Return the library's layers inside ``model``, by their names there."""
    return Learners(model).layers
