"""A list of instructions with their buffers, and the running of it."""

import sys
from array import array
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hebb.kernels.lanes import LANES
from torch_hebb.loop import kernel_types, kernels, native
from torch_hebb.loop.instructions import KINDS, Events, Map
from torch_hebb.loop.tracing import Node, Symbol, Uncompilable, node_of, traced

PADDING = 64
"""The loops work on whole blocks, so a buffer is followed by up to this many spare elements."""

FOREVER = 2**62

Writes = Sequence[tuple[Tensor, Tensor | float]]
"""Buffers with their next values, which are symbols or constants."""

_NUMPY = {getattr(torch, name): name for name in ("float32", "float64", "int32", "int64", "uint8")}
_repeatable: set[tuple[type, tuple[native.Code, ...]]] = set()


class Program:
    """What to do in each step, in order. It keeps alive every tensor that it names.

    Args:
        dtype: The type of its real numbers.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        if dtype not in (torch.float32, torch.float64):
            raise Uncompilable(f"it computes in {dtype}")
        self.dtype, self._real = dtype, np.float32(0) if dtype is torch.float32 else np.float64(0)
        self._kept: list[Any] = []
        self._buffers: set[int] = set()
        self._on_demand: dict[int, Sequence[Any]] = {}
        self._rows: list[tuple[int, int]] = []

    def buffer(self, given: int | Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Return a vector of so many zeros, or with a tensor's values, that code may work on."""
        size = given if isinstance(given, int) else given.numel()
        if dtype is None and isinstance(given, Tensor) and not given.is_floating_point():
            dtype = torch.int64
        buffer = zeros(size, dtype or self.dtype)
        if isinstance(given, Tensor):
            buffer.copy_(given.detach().flatten())
        self._kept.append(buffer)
        self._buffers.add(id(buffer))
        return buffer

    def events(self, size: int, depth: int = 1) -> Events:
        """Return room for the events of some steps. Only the part in use takes up memory."""
        neurons = torch.empty(depth * size, dtype=torch.int32, device="cpu")
        values = torch.empty(depth * size, dtype=self.dtype, device="cpu")
        return Events(self.buffer(depth, torch.int64), neurons, values, size, depth)

    @staticmethod
    def symbol(buffer: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        """Return a symbol for a buffer's elements, in a shape or with none to ask for."""
        example = buffer.new_ones((2,) if shape is None else shape)
        return Symbol.of([Node(None, buffer.dtype, values=buffer)], example, formless=shape is None)

    def add(self, instruction: Any) -> None:
        """Append one of ``instructions``."""
        words = array("q", kernel_types.words(instruction))
        self._kept += [instruction, words]
        self._rows.append((KINDS.index(type(instruction)), words.buffer_info()[0]))

    def include(self, other: "Program") -> None:
        """Append all instructions of another program, which go on using its buffers."""
        self._kept.append(other)
        self._rows += other._rows

    def add_if_read(self, buffer: Tensor, *instructions: Any) -> None:
        """Append the instructions that fill a buffer only before the first code that reads it."""
        self._on_demand[id(buffer)] = instructions

    def assign(
        self,
        piece: object,
        writes: Callable[[], Writes],
        *,
        marks: Tensor | None = None,
        steps: range = range(FOREVER),
    ) -> None:
        """Append the elementwise code of a neuron model, a rule or a transform.

        Args:
            piece: Whose code it is.
            writes: Calls that code on symbols. All results are computed before any is written.
            marks: A byte for each block. Only marked blocks are visited, and stay marked if they
                changed. That is exact for code whose results depend on its buffers alone.
            steps: Those in which it runs.
        """
        listings, codes = traced(piece, lambda: _listed(writes(), marks))
        if (type(piece), codes) not in _repeatable:
            again, same = traced(piece, lambda: _listed(writes(), marks))
            if same != codes or not all(map(_same_slots, listings.values(), again.values())):
                raise Uncompilable(f"{type(piece).__name__} draws random numbers or keeps a state")
            _repeatable.add((type(piece), codes))
        for (size, listing), code in zip(listings.items(), codes, strict=True):
            function = traced(piece, lambda code=code: native.compiled(code))  # type: ignore[misc]
            count, slots = -(-size // LANES), self._addresses(listing.slots)
            blocks = None if marks is None else self.buffer(count, torch.int64)
            self.add(Map(function.address, slots, count, blocks, marks, steps.start, steps.stop))

    def _addresses(self, slots: Sequence[Tensor | float]) -> int:
        numbers = np.array([0 if isinstance(each, Tensor) else each for each in slots], np.float64)
        addresses = numbers.ctypes.data + 8 * np.arange(len(slots))
        for place, each in enumerate(slots):
            if isinstance(each, Tensor):
                for instruction in self._on_demand.pop(id(each), ()):
                    self.add(instruction)
                own = each if id(each) in self._buffers else self.buffer(each, each.dtype)
                addresses[place] = own.data_ptr()
        self._kept += [numbers, addresses]
        return addresses.ctypes.data

    @cached_property
    def _table(self) -> np.ndarray:
        return np.array(self._rows, np.int64)

    def run(self, first: int, last: int) -> int:
        """Take the steps from ``first`` to before ``last``. Return where a full log stopped it."""
        # A trace that decays for long becomes subnormal, and many times as slow to compute with.
        flushes = sys.float_info.min / 2 != 0 and torch.set_flush_denormal(True)
        try:
            return kernels.run(self._table, first, last, self._real)
        finally:
            if flushes:
                torch.set_flush_denormal(False)


def zeros(size: int, dtype: torch.dtype) -> Tensor:
    """Return a padded vector that starts on a cache line. NumPy asks the system for huge pages."""
    space = np.zeros(size + 2 * PADDING, _NUMPY[dtype])
    first = -space.__array_interface__["data"][0] % 64 // space.itemsize
    return torch.from_numpy(space[first : first + size])


def _listed(
    writes: Writes, marks: Tensor | None
) -> tuple[Mapping[int, native.Listing], tuple[native.Code, ...]]:
    """Group writes by their size. Single numbers come last, since the others may read them."""
    groups = defaultdict[int, list[tuple[Tensor, Node]]](list)
    for buffer, value in sorted(writes, key=lambda write: -len(write[0])):
        groups[len(buffer)].append((buffer, node_of(value)))
    listings = {size: native.Listing(size) for size in groups}
    codes = [listings[size].code(group, listed=marks is not None) for size, group in groups.items()]
    return listings, tuple(codes)


def _same_slots(first: native.Listing, second: native.Listing) -> bool:
    pairs = zip(first.slots, second.slots, strict=True)
    return all(a is b or torch.equal(torch.as_tensor(a), torch.as_tensor(b)) for a, b in pairs)
