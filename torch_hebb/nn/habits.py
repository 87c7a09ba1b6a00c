"""The tensors through which a layer answers to ``requires_grad`` and ``bias`` as torch's do."""

from typing import Any, Protocol, Self
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.overrides import get_default_nowrap_functions

from torch_hebb.synapses.bitwise import is_wrapped


class Owner(Protocol):
    """A layer that can be told that one of its tensors is frozen, or is no longer."""

    def set_frozen(self, values: Tensor, *, frozen: bool) -> bool: ...


class Freezable(nn.Parameter):
    """A parameter that tells its layers when ``requires_grad`` is set.

    No gradient reaches a plastic weight, so that flag is off from the start. Only the act of
    setting it shows that the user wants the weight to stay fixed.
    """

    _owners: "WeakSet[Owner]"

    @classmethod
    def adopt(cls, parameter: nn.Parameter, owner: Owner) -> None:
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

    _layer: Owner
    _threshold: Tensor

    @classmethod
    def of(cls, layer: Owner, threshold: Tensor) -> Tensor:
        """Return the bias of a layer."""
        if torch.compiler.is_compiling() or torch.jit.is_tracing() or is_wrapped(threshold):
            return -threshold
        bias = torch._neg_view(threshold).as_subclass(cls)
        vars(bias).update(_layer=layer, _threshold=threshold)
        return bias

    @staticmethod
    def layer_of(values: object) -> Owner | None:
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
