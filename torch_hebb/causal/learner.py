"""What the two ways of learning a causal map share: a state of fixed size, in float64."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

Signal = Literal["both", "changes", "levels"]
State = dict[str, Tensor]


class Part(NamedTuple):
    """One tensor of a learner's state.

    Attributes:
        shape: Its shape, which never changes.
        kind: A "sum" is any finite number and a "count" is not negative, and both start at zero.
            A "value" of the series starts as NaN, which means that it is missing.
    """

    shape: tuple[int, ...]
    kind: Literal["sum", "count", "value"]


class Learner(nn.Module, ABC):
    """Turns a stream into edges, ``(lags, effect, cause)``, and keeps nothing that grows.

    Sums over a long stream need float64 whatever the weights have. The buffers hold its bits as
    int64, which every device supports and ``.float()`` never rounds. The work is done on a copy on
    the CPU, so a call that fails changes nothing.
    """

    def __init__(self, num_nodes: int, lags: int, standardize: bool, signal: Signal) -> None:
        super().__init__()
        self.num_nodes, self.lags, self.standardize = num_nodes, lags, standardize
        self.signal = signal

    @abstractmethod
    def parts(self) -> dict[str, Part]:
        """Describe each tensor of the state."""

    @abstractmethod
    def learn(self, state: State, trials: Sequence[Tensor], edges: Tensor, mask: Tensor) -> Tensor:
        """Advance ``state`` and return the new edges. The first trial continues the stream."""

    @abstractmethod
    def end_trial(self, state: State) -> None:
        """Make what comes next a new trial, which no lag connects to what came before."""

    def blank(self) -> State:
        """Return the state of a learner that has seen nothing."""
        return {
            name: torch.full(
                shape, torch.nan if kind == "value" else 0, dtype=torch.float64, device="cpu"
            )
            for name, (shape, kind) in self.parts().items()
        }

    def install(self, state: State, device: torch.device) -> None:
        """Replace the buffers by new ones that hold ``state``."""
        for name, _ in list(self.named_buffers(remove_duplicate=False)):
            delattr(self, name)
        with torch.inference_mode(False):  # or they could not be written to outside it
            for name, bits in as_bits(state).items():
                self.register_buffer(name, bits.to(device, copy=True))

    def read(self) -> State:
        """Return a copy of the state on the CPU."""
        return from_bits(dict(self.named_buffers()))

    def write(self, state: State) -> None:
        """Copy ``state`` into the buffers."""
        for name, bits in as_bits(state).items():
            self.get_buffer(name).copy_(bits)

    def checked(self, stored: Mapping[str, Any]) -> State:
        """Return the state in stored buffers, or refuse it if it is damaged."""
        parts = self.parts()
        for name, (shape, _) in parts.items():
            bits = stored.get(name)
            if not isinstance(bits, Tensor) or (bits.shape, bits.dtype) != (shape, torch.int64):
                raise damaged(f"learner.{name}", f"must be an int64 tensor of shape {shape}")
        state = from_bits({name: stored[name] for name in parts})
        for name, values in state.items():
            sound = ~values.isinf() if parts[name].kind == "value" else values.isfinite()
            if not sound.all() or (parts[name].kind == "count" and (values < 0).any()):
                raise damaged(f"learner.{name}", "holds impossible values")
        return state


def as_bits(state: State) -> dict[str, Tensor]:
    """View float64 values as the int64 that the buffers hold."""
    return {name: values.contiguous().view(torch.int64) for name, values in state.items()}


def from_bits(buffers: Mapping[str, Tensor]) -> State:
    """Copy int64 buffers to the CPU, as the float64 values that they stand for."""
    return {name: bits.to("cpu", copy=True).view(torch.float64) for name, bits in buffers.items()}


def damaged(name: str, flaw: str) -> ValueError:
    """Return the error for an entry of a state dict that cannot be right."""
    return ValueError(
        f"the stored causal map is damaged: its {name} {flaw}. Nothing was loaded; use another copy"
    )
