"""How a layer hands its call to the credit scheme that is running it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from torch_hebb.plasticity.record import Record
from torch_hebb.plasticity.rules import Rules

Layer = TypeVar("Layer", bound=nn.Module)
Recurrent = TypeVar("Recurrent", bound=nn.Module)
Chooser = TypeVar("Chooser", bound=nn.Module)

Slope = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From potentials, their rates and the credit of those to the credit of the potentials."""

_active: ContextVar["Recorder | None"] = ContextVar("torch_hebb_recorder", default=None)


def active_recorder() -> "Recorder | None":
    """Return the recorder of the credit scheme that is running, or None outside any."""
    return None if torch.compiler.is_compiling() else _active.get()


class Recorder(ABC, Generic[Layer, Recurrent, Chooser]):
    """Inside ``with recorder:``, layers and choices do their work through the methods below."""

    def __enter__(self) -> Self:
        self._outer = _active.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _active.reset(self._outer)
        del self._outer

    def aside(self, name: str, inputs: Iterable[Tensor]) -> AbstractContextManager[None]:
        """Surround the work of a module that learns by itself, and lets no credit through."""
        return nullcontext()

    @abstractmethod
    def rules_of(self, layer: Layer) -> Rules:
        """Return the rules that a layer is to learn by."""

    @abstractmethod
    def run(self, layer: Layer, x: Tensor) -> Tensor:
        """Return the output of a layer for an input of the right shape and type."""

    @abstractmethod
    def run_trials(
        self, rnn: Recurrent, x: Tensor, advance: Callable[[Tensor], tuple[Tensor, Record]]
    ) -> Tensor:
        """Return the rates of a recurrent layer, which ``advance`` gives with their record."""

    def slope_of(self, activation: nn.Module) -> Slope | None:
        """Return how credit will pass an activation, or None if none will."""
        return None

    @abstractmethod
    def choose(self, drive: Tensor, choice: Chooser) -> Tensor:
        """Return the one-hot output of a :class:`Choice`."""
