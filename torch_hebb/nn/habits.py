"""How a layer answers to ``requires_grad`` and ``bias`` as torch's own layers do."""

from collections.abc import Callable
from typing import Any, Self
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.overrides import get_default_nowrap_functions

from torch_hebb.nn.arguments import per_neuron
from torch_hebb.synapses.bitwise import is_wrapped
from torch_hebb.synapses.pruning import PrunableStore


class Habits(PrunableStore):
    """A store with thresholds, which show as a bias. Its weights and that bias can be frozen.

    Attributes:
        threshold: θ, one value for each neuron. It is a frozen parameter if a rule changes it, and
            otherwise a buffer.
        fixed_threshold: Whether no rule changes θ, as in a converted layer that had no bias.
        converted: Whether :func:`convert` made the layer, with the weights of one of torch's.
        frozen: Which of ``"weight"`` and ``"bias"`` were frozen by way of ``requires_grad``.
    """

    threshold: Tensor
    fixed_threshold = converted = False
    frozen: frozenset[str] = frozenset()

    @property
    def bias(self) -> Tensor | None:
        """−θ, as torch's layers have it, or None if they have none. A write to it changes θ."""
        absent = self.fixed_threshold and "bias" not in self.frozen
        return None if absent else Bias.of(self, self.threshold)

    @property
    def learns_bias_alone(self) -> bool:
        """Whether the weights have been frozen by way of ``requires_grad``, but not the bias."""
        return "weight" in self.frozen and not (self.fixed_threshold or self.any_plastic)

    def _learning_threshold(self) -> Tensor | None:
        return None if self.fixed_threshold else self.tensor("threshold")

    def set_frozen(self, values: Tensor, *, frozen: bool) -> bool:
        """Freeze or release the weight or the threshold, and return whether it was frozen."""
        if values is self._parameters.get("weight"):
            name, before = "weight", not self.any_plastic
            if frozen != before:
                self.plastic = not frozen  # type: ignore[misc, assignment]
        elif values is self.tensor("threshold") and self.bias is not None:
            name, before, self.fixed_threshold = "bias", self.fixed_threshold, frozen
        else:
            return False
        self.frozen = self.frozen | {name} if frozen else self.frozen - {name}
        return before

    def _adopt_parameters(self) -> None:
        for name in ("weight", "threshold") if self.converted else ():
            if (parameter := self._parameters.get(name)) is not None:
                Freezable.adopt(parameter, self)

    def _set_bias(self, bias: Tensor | None) -> None:
        values = per_neuron("bias", 0 if bias is None else bias, len(self.threshold))
        frozen = not bias.requires_grad if isinstance(bias, nn.Parameter) else "bias" in self.frozen
        self.threshold.detach().copy_(-values)
        self.fixed_threshold = bias is None or frozen
        others = self.frozen - {"bias"}
        self.frozen = others | {"bias"} if frozen and bias is not None else others

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "bias":
            self._set_bias(value)
            return
        super().__setattr__(name, value)
        if name in ("weight", "threshold", "converted"):
            self._adopt_parameters()
        elif name == "plastic" and "weight" in self.frozen:
            self.frozen -= {"weight"}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        self._adopt_parameters()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)._adopt_parameters()
        return self

    def _load(self, state_dict: dict[str, Any], prefix: str, *args: Any, **facts: bool) -> None:
        super()._load(state_dict, prefix, *args, **facts)
        if "weight" in self.frozen:  # as in torch, a state does not release it
            self.set_frozen(self.weight, frozen=True)


class Freezable(nn.Parameter):
    """A parameter that tells its layers when ``requires_grad`` is set.

    No gradient reaches a plastic weight, so that flag is off from the start. Only the act of
    setting it shows that the user wants the weight to stay fixed.
    """

    _owners: "WeakSet[Habits]"

    @classmethod
    def adopt(cls, parameter: nn.Parameter, owner: Habits) -> None:
        """Make a parameter one of these in place, which keeps its ties, and give it an owner."""
        if type(parameter) in (nn.Parameter, cls):
            parameter.__class__ = cls
            vars(parameter).setdefault("_owners", WeakSet()).add(owner)

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        self.requires_grad = requires_grad
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "requires_grad":
            owners = list(vars(self).get("_owners", ()))
            were_frozen = [owner.set_frozen(self, frozen=not value) for owner in owners]
            value = value and not any(were_frozen)  # to learn again, it needs no gradient
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {}  # it is pickled as a plain parameter, which its layers adopt again


class Bias(Tensor):
    """−θ as a view of the thresholds, so that a write to it takes effect."""

    _layer: Habits
    _threshold: Tensor

    @classmethod
    def of(cls, layer: Habits, threshold: Tensor) -> Tensor:
        """Return the bias of a layer."""
        if torch.compiler.is_compiling() or torch.jit.is_tracing() or is_wrapped(threshold):
            return -threshold
        bias = torch._neg_view(threshold).as_subclass(cls)
        vars(bias).update(_layer=layer, _threshold=threshold)
        return bias

    @staticmethod
    def layer_of(values: object) -> Habits | None:
        """Return the layer whose whole bias something is, if it is one."""
        return vars(values).get("_layer") if isinstance(values, Bias) else None

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        self.requires_grad = requires_grad
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "data":
            self.detach().copy_(value)
        elif name == "requires_grad" and "_layer" in vars(self):
            self._layer.set_frozen(self._threshold, frozen=not value)
        else:
            super().__setattr__(name, value)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            # The sign is a flag of the view, which these would not see.
            if getattr(func, "__name__", "") in ("numpy", "__array__", "tolist"):
                args = args[0].resolve_neg(), *args[1:]
            result = func(*args, **kwargs or {})
            is_view = type(result) is Tensor and result.is_neg()
        wraps = is_view and func not in get_default_nowrap_functions()
        return result.as_subclass(cls) if wraps else result

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.detach().clone()
