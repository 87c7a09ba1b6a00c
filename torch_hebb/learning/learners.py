"""Which parts of a model learn from a global signal, and the updates that they make of it."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

from torch import nn

from torch_hebb.nn.activations import Choice
from torch_hebb.nn.experience import Terms
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import has_default_rules
from torch_hebb.nn.outcomes import Outcome
from torch_hebb.plasticity.rules import Rules
from torch_hebb.plasticity.signals import Modulator, Signal
from torch_hebb.plasticity.update import Plastic, Update

Scales = Callable[[Plastic], float]
"""Returns what multiplies the rates of a layer."""


class Wrapper(nn.Module):
    """What :func:`reinforce` needs of a :class:`CreditScheme`.

    Attributes:
        tape: The records of its last pass in training mode, or None.
    """

    tape: Any = None

    @abstractmethod
    def owns(self, layer: PlasticLayer) -> bool:
        """Return whether it answers for a layer. Any other inside it takes the signal directly."""

    @abstractmethod
    def gains(self) -> Sequence[Plastic]:
        """Return the parameters of norms that learn in it."""

    @abstractmethod
    def rules_of(self, layer: Any) -> Rules:
        """Return the rules that one of those layers or parameters learns by."""

    @abstractmethod
    def updates(self, signal: Signal, scales: Scales) -> list[Update]:
        """Return the updates of all those for the last pass, and change no weight yet."""

    def try_learning(self, signal: Signal, scale: float) -> bool:
        """Plan and apply those updates by a fast path if one suits, and return whether it did."""
        return False

    def terms(self) -> Terms | None:
        """Return how the choice of the last pass takes a reward, or None if it is as it comes."""
        return None

    def outcomes(self, reward: Modulator) -> list[tuple[Choice, Outcome]]:
        """Return what the guesses of the last pass earned, once its updates were accepted."""
        return []


Learner = PlasticLayer | Wrapper


def walk(model: nn.Module) -> list[nn.Module]:
    """Return a model's modules in their order, without the parts of its plastic layers."""
    found: dict[nn.Module, None] = {}
    waiting = [model]
    while waiting:
        if (module := waiting.pop()) is not None and module not in found:
            found[module] = None
            if not isinstance(module, PlasticLayer):
                waiting += reversed(module._modules.values())  # type: ignore[arg-type]
    return list(found)


class Learners:
    """The plastic layers of a model, and the modules that assign credit to some of them."""

    def __init__(self, layers: Iterable[PlasticLayer], wrappers: Iterable[Wrapper]) -> None:
        self.layers, self.wrappers, self._ends_in_choice = list(layers), list(wrappers), False

    @classmethod
    def of(cls, model: nn.Module) -> Self:
        """Return the learners inside a model, or refuse a model that has none."""
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
        modules = walk(model)
        layers = [module for module in modules if isinstance(module, PlasticLayer)]
        if not layers:
            raise ValueError(
                f"this {type(model).__name__} holds no torch_hebb layer, such as DilutedLinear"
            )
        if len(layers) > 1:
            _check_ties(layers)
        learners = cls(layers, [each for each in modules if isinstance(each, Wrapper)])
        learners._ends_in_choice = isinstance(modules[-1], Choice)
        return learners

    def gains(self) -> list[Plastic]:
        """Return the parameters of norms that learn inside the wrappers."""
        return [gains for wrapper in self.wrappers for gains in wrapper.gains()]

    def wrapper_of(self, layer: Plastic) -> Wrapper | None:
        """Return the wrapper that answers for a layer or for the gains of a norm, if one does."""
        if isinstance(layer, PlasticLayer):
            return next((each for each in self.wrappers if each.owns(layer)), None)
        return next((each for each in self.wrappers if layer in each.gains()), None)

    def rules_of(self, layer: Plastic) -> Rules:
        """Return the rules that a layer learns by: its wrapper's choice, or else its own."""
        if (wrapper := self.wrapper_of(layer)) is not None:
            return wrapper.rules_of(layer)
        assert isinstance(layer, PlasticLayer)
        return layer.rules

    def taking_part(self) -> list[Learner]:
        """Return those in training mode, and of them the ones with activity not yet learnt from."""
        direct = [layer for layer in self.layers if layer.learns]
        for wrapper in self.wrappers:
            direct = [layer for layer in direct if not wrapper.owns(layer)]
        if not self.wrappers and len(direct) > 1:
            self._check_unwrapped(direct)
        learners: list[Learner] = [*self.wrappers, *direct]
        if len(learners) < 2:
            return learners
        training = [each for each in learners if each.training]
        active = [each for each in training if last_pass(each) is not None]
        fresh = [each for each in active if not last_pass(each).used]
        # With none to choose, the first one is left to say what is missing.
        return fresh or active or training[:1] or learners[:1]

    def _check_unwrapped(self, layers: Sequence[PlasticLayer]) -> None:
        """Catch the networks that are meant for a wrapper, and would stay at chance without."""
        chooses = self._ends_in_choice or isinstance(layers[-1].activation, Choice)
        wrapped = any(layer.feedback is not None for layer in layers)
        for layer in layers[:-1]:
            if not (layer.training and layer.any_plastic):
                continue
            if chooses and (layer.rules.gated or (wrapped and has_default_rules(layer))):
                raise RuntimeError(
                    f"{layer.label} needs each neuron's share of the credit from th.Feedback or "
                    "th.Perturbation; wrap the network, and pass that wrapper in the place of a "
                    "layer or of a slice"
                )
            if has_default_rules(layer) and (chooses or isinstance(layer.activation, nn.ReLU)):
                warnings.warn(
                    f"{layer.label} is a hidden layer with the default reward and punishment "
                    "rules, which are made for binary neurons and assign no credit; wrap the "
                    "network in th.Feedback",
                    stacklevel=6,
                )
                return


def updates_for(learners: Iterable[Learner], signal: Signal, scales: Scales) -> list[Update]:
    """Return the updates that a signal asks of some learners, and change no weight yet."""
    updates = []
    for each in learners:
        if isinstance(each, PlasticLayer):
            updates.append(each.update_for(signal, scales(each)))
        else:
            updates += each.updates(signal, scales)
    return updates


def outcomes_for(learners: Iterable[Learner], signal: Signal) -> list[tuple[Choice, Outcome]]:
    """Return what the choices of some learners are to learn from a signal that was accepted."""
    wrappers = () if signal.signed else (each for each in learners if isinstance(each, Wrapper))
    return [pair for wrapper in wrappers for pair in wrapper.outcomes(signal.value)]


def plastic_layers(model: nn.Module) -> dict[str, PlasticLayer]:
    """Return the library's layers inside ``model``, by their names there."""
    layers = set(Learners.of(model).layers)
    return {name: module for name, module in model.named_modules() if module in layers}


def last_pass(learner: Learner) -> Any:
    """Return a layer's last record or a wrapper's tape, which says if it is ``used``; or None."""
    return learner.last_record if isinstance(learner, PlasticLayer) else learner.tape


def _check_ties(layers: Sequence[PlasticLayer]) -> None:
    """Refuse layers that share their weights but not their wiring."""
    owners: dict[int, tuple[PlasticLayer, nn.Parameter]] = {}
    for layer in layers:
        if (weight := layer._parameters.get("weight")) is None or not weight.data_ptr():
            continue
        first, shared = owners.setdefault(weight.data_ptr(), (layer, weight))
        if shared is not weight and not shared.is_set_to(weight):
            raise ValueError(
                f"{layer.label} shares its weights with {first.label} in another order, as by a "
                "transpose, so their rules would work against each other; give each layer weights "
                "of its own"
            )
        if first is not layer and not _wired_alike(first, layer):
            raise ValueError(
                f"two layers share the weight of {layer.label} but have different masks, so each "
                "would erase the other's synapses; give tied layers the same mask="
            )


def _wired_alike(first: PlasticLayer, second: PlasticLayer) -> bool:
    names = ("row_pointers", "columns") if first.sparse else ("mask",)
    pairs = [(first.tensor(name), second.tensor(name)) for name in names]
    return first.sparse == second.sparse and all(a is b or a.equal(b) for a, b in pairs)
