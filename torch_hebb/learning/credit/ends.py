"""What the blocks put out in a pass, and the average of it that a scheme reads and gives credit."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb.learning.credit.blocks import GRID, Block, layers_in
from torch_hebb.learning.credit.calls import Call
from torch_hebb.learning.credit.slopes import through
from torch_hebb.learning.credit.structures import mapped, tensors_in
from torch_hebb.plasticity.layout import Layout


@dataclass(frozen=True, eq=False)
class End:
    """The output of a block in one pass, below which no credit from above may go.

    Attributes:
        place: That of the block in ``route.blocks``.
        block: The block.
        call: Its last call.
        values: Its output, or the first tensor of it.
    """

    place: int
    block: Block
    call: Call
    values: Tensor


class Ends(list[End]):
    """The outputs of some blocks, which grow with the calls of a tape."""

    def __init__(self, blocks: Sequence[Block], calls: Sequence[Call]) -> None:
        super().__init__()
        self._blocks, self._calls = blocks, calls

    def note(self, module: nn.Module, output: Any) -> End | None:
        """Add and return a module's output if it ends a block, as a shared ReLU may not."""
        if not self._calls or (self and self[-1].call is self._calls[-1]):
            return None
        for place, block in enumerate(self._blocks):
            if block.end is module and self._calls[-1].layer in layers_in(block.top):
                self.append(End(place, block, self._calls[-1], tensors_in(output)[0]))
                return self[-1]
        return None

    @contextmanager
    def cutting(self) -> Iterator[None]:
        """Note the outputs in a user's own ``forward``, and cut autograd's graph at each."""

        def cut(module: nn.Module, inputs: Any, output: Any) -> Any:
            ended = self.note(module, output)
            return mapped(lambda each: each.detach().clone(), output) if ended else None

        with ExitStack() as stack:
            for module in {block.end for block in self._blocks}:
                stack.enter_context(module.register_forward_hook(cut))
            yield

    def above(self) -> Sequence[Call]:
        """Return the calls that came after the last block."""
        return self._calls[self._calls.index(self[-1].call) + 1 :] if self else self._calls

    def check(self) -> None:
        """Refuse a finished pass in which a block did not end, or ended with the output."""
        if not self._blocks:
            return
        ran = {call.layer for call in self._calls if call.learns}
        for place, block in enumerate(self._blocks):
            if block.layer in ran and all(end.place != place for end in self):
                raise RuntimeError(
                    f"a layer of the block {block.name!r} ran, but its {type(block.end).__name__} "
                    "was not called; name modules that forward calls as a whole"
                )
        if self and not self.above():
            raise RuntimeError(
                f"the block {self[-1].block.name!r} holds the output layer, which must learn from "
                "the output itself; leave it out of blocks"
            )


class Summary:
    """A block's output, averaged to ``block.features`` values for each sample of the answer.

    A convolution's maps are averaged to 4 × 4, or along one dimension to 16. Any other neuron is
    averaged over the tokens or steps that share an answer.

    Attributes:
        end: That output.
        place: That of its block in ``route.blocks``.
    """

    def __init__(self, end: End, layout: Layout) -> None:
        self.end, self.place, self._samples = end, end.place, layout.shape
        values, self._dim = _with_neurons(end, layout)
        moved, block = values.movedim(self._dim, len(self._samples)), end.block
        self._moved, positions = moved.shape, moved.shape[len(self._samples) + 1 :]
        rows, columns = math.prod(positions[:-1]), math.prod(positions[-1:])
        self._maps = moved.reshape(self._samples.numel(), block.width, rows, columns)
        grid = (GRID, GRID) if len(positions) > 1 else (1, GRID**2)
        self._grid = grid if block.has_maps else (1, 1)
        if positions and end.call.record.layout.running is not None:
            raise ValueError(
                f"the block {block.name!r} has padded steps, and there is one answer for all of "
                "them; let th.LastStep() end it, or use th.Feedback"
            )

    @property
    def features(self) -> Tensor:
        """The averages, shaped ``(*samples, features)``, in at least float32."""
        maps = self._maps.to(torch.promote_types(self._maps.dtype, torch.float32))
        if maps.shape[2:] != self._grid:
            maps = nn.functional.adaptive_avg_pool2d(maps, self._grid)
        return maps.reshape(*self._samples, self.end.block.features)

    def spread(self, credit: Tensor) -> Tensor:
        """Return the credit of the block's output, given that of the averages."""
        maps = self._maps
        credit = credit.reshape(*maps.shape[:2], *self._grid).to(maps.dtype)
        if maps.shape[2:] != self._grid:
            credit = through(nn.AdaptiveAvgPool2d(self._grid), maps, credit, credit)
        credit = credit.reshape(self._moved).movedim(len(self._samples), self._dim)
        return credit.reshape(self.end.values.shape)


def _with_neurons(end: End, layout: Layout) -> tuple[Tensor, int]:
    """Return a block's output with a dimension for its neurons or channels, and that dimension."""
    values, block, samples = end.values.detach(), end.block, layout.shape
    first, shape = len(samples), values.shape
    if shape[:first] != samples or end.call.record.layout.time_dim == 0 != layout.time_dim:
        raise ValueError(
            f"the block {block.name!r} put out shape {tuple(shape)}, which does not begin with the "
            f"answer's samples {tuple(samples)}; put the batch first, or use th.Feedback"
        )
    for dim in (first, -1) if block.has_maps else (-1, first):
        if len(shape) > first and shape[dim] == block.width:
            return values, dim
    if shape[first:].numel() % block.width:
        raise ValueError(
            f"the block {block.name!r} put out shape {tuple(shape)}, but its last layer has "
            f"{block.width} neurons or channels; give each block's own number, as in "
            f"blocks={{{block.name!r}: {shape[first if block.has_maps else -1]}}}"
        )
    if block.has_maps:  # they have been flattened
        return values.reshape(*samples, block.width, -1), first
    return values.reshape(*samples, -1, block.width), -1
