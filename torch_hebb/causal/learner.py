"""What the two ways of learning a causal map share: a state of fixed size, in float64."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

State = dict[str, Tensor]


class Learner(nn.Module, ABC):
    """Turns a stream into edges, ``(lags, effect, cause)``, and keeps nothing that grows.

    Sums over a long stream need float64 whatever the weights have. The buffers hold its bits as
    int64, which follows the module from device to device but is never rounded by ``.float()``.
    The work is done on a copy on the CPU, so a call that fails changes nothing.
    """

    def __init__(self, num_nodes: int, lags: int, standardize: bool) -> None:
        super().__init__()
        self.num_nodes, self.lags, self.standardize = num_nodes, lags, standardize

    @abstractmethod
    def blank(self) -> dict[str, tuple[tuple[int, ...], float]]:
        """The shape and the first value of each part of the state."""

    @abstractmethod
    def learn(self, state: State, series: Tensor, edges: Tensor, mask: Tensor) -> Tensor:
        """Advance ``state`` over ``series``, and return what ``edges`` become."""

    @abstractmethod
    def break_off(self, state: State) -> None:
        """See to it that nothing to come is paired with anything seen so far."""

    def reset(self, device: torch.device) -> None:
        for name, (shape, value) in self.blank().items():
            part = torch.full(shape, value, dtype=torch.float64, device="cpu")
            self.register_buffer(name, part.view(torch.int64).to(device))

    def read(self) -> State:
        buffers = self.named_buffers()
        return {name: bits.to("cpu", copy=True).view(torch.float64) for name, bits in buffers}

    def write(self, state: State) -> None:
        for name, part in state.items():
            self.get_buffer(name).copy_(part.contiguous().view(torch.int64))


def first_known(origin: Tensor, rows: Tensor) -> Tensor:
    """``origin``, with its NaNs replaced by each column's first value in ``rows``.

    Levels are summed as distances from there, so that a large offset costs no precision.
    """
    if not origin.isnan().any():
        return origin
    first = rows.isnan().to(torch.uint8).argmin(0, keepdim=True)
    return origin.where(~origin.isnan(), rows.gather(0, first)[0])


def check_sums(sums: Tensor) -> None:
    if not sums.isfinite().all():
        raise ValueError("the series has values too large to square; rescale it")
