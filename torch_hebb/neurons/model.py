"""The base of every neuron model, and the spike with its surrogate slope."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

Value = float | Tensor
"""A parameter of a model: a number, or one value for each neuron."""

State = tuple[Tensor, ...]
"""The variables of some neurons, in the order of :meth:`NeuronModel.rest`."""


@dataclass(frozen=True)
class NeuronModel(ABC):
    """How one neuron's state moves in one step, and what it puts out.

    To write one, make a frozen dataclass with :meth:`rest` and :meth:`step`. Each field is a number
    or a tensor with one value for each neuron. Times are in seconds. A :class:`DilutedRNN` learns
    with any such model, since it takes the eligibility traces from the derivatives of ``step``.

    Attributes:
        receptors: The names of the inputs, if there are several. ``current`` is then a tuple.
        signed: Whether a receptor may get a negative input. If not, a circuit refuses one.

    Example:
        >>> @dataclass(frozen=True)
        ... class Integrator(NeuronModel):
        ...     threshold: float = 1.0
        ...
        ...     def rest(self):
        ...         return {"v": 0.0}
        ...
        ...     def step(self, state, current, dt):
        ...         v = state[0] + dt * current
        ...         fired = spike(v - self.threshold)
        ...         return fired, (v * (1 - fired),)
        >>> Integrator().step((torch.tensor([0.5, 0.95]),), torch.ones(2), 0.1)
        (tensor([0., 1.]), (tensor([0.6000, 0.0000]),))
    """

    receptors: ClassVar[tuple[str, ...]] = ()
    signed: ClassVar[bool] = True

    @abstractmethod
    def rest(self) -> Mapping[str, Value]:
        """Return the name of each variable with its value at rest. The potential comes first."""

    @abstractmethod
    def step(self, state: State, current: Any, dt: float) -> tuple[Tensor, State]:
        """Return the output and the next state, from torch's elementwise functions.

        It must not write to its arguments, draw random numbers or keep anything on ``self``.
        """

    def first_output(self, state: State) -> Tensor:
        """Return what the neurons put out before their first step. By default it is nothing."""
        return torch.zeros_like(state[0])

    def check(self, neurons: int, dt: float) -> None:
        """Refuse a number of neurons or a length of the step that the model cannot serve."""
        if not dt > 0:
            raise ValueError(f"dt must be positive, in seconds, got {dt:g}")
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and value.shape not in ((), (neurons,)):
                raise ValueError(
                    f"the {name} of {type(self).__name__} must be a number, or one for each of the "
                    f"{neurons} neurons, got shape {tuple(value.shape)}"
                )

    def to(self, like: Tensor) -> Self:
        """Return the same model with its tensors on the device and in the type of ``like``."""
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                dtype = like.dtype if value.is_floating_point() else None
                vars(moved)[name] = value.to(like.device, dtype)
        return moved

    def require(self, condition: str, **fields: Value) -> None:
        """Refuse fields that are not ``"finite"``, ``"positive"`` or ``"non-negative"``."""
        for name, given in fields.items():
            value = torch.as_tensor(given, device=getattr(given, "device", "cpu"))
            signs = {"finite": value > -math.inf, "positive": value > 0, "non-negative": value >= 0}
            if not (signs[condition] & value.isfinite()).all():
                raise ValueError(
                    f"the {name} of {type(self).__name__} must be {condition}, got {given}"
                )


def spike(excess: Tensor, sharpness: float = 10.0) -> Tensor:
    """Return 1 where ``excess`` is above zero and else 0, with a surrogate slope.

    The slope is 1 / (1 + sharpness · |excess|)², as in Zenke and Ganguli, *SuperSpike* (2018). It
    is nowhere zero, so a silent neuron can still learn. The default suits a potential that is
    measured in units of the distance from rest to the threshold.
    """
    fired = (excess > 0).to(excess.dtype)
    if not excess.requires_grad:
        return fired
    fixed = excess.detach()
    return fired + (excess - fixed) / (1 + sharpness * fixed.abs()) ** 2
