"""From a traced graph to machine code. Graphs that differ only in their numbers share it."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from torch import Tensor

from torch_hebb.kernels import interrupts
from torch_hebb.kernels.lanes import LANES, intrinsic
from torch_hebb.loop.functions import FUNCTIONS
from torch_hebb.loop.tracing import Node, Uncompilable
from torch_hebb.loop.vectors import ELEMENTS, Vector, vector_type

_WORD = ir.IntType(64)


class Read(NamedTuple):
    """The array in a slot. A uniform one has one value for all elements."""

    slot: int
    dtype: torch.dtype
    uniform: bool


class Apply(NamedTuple):
    """A function of earlier lines. An argument is the index of one, or a plain value in a tuple."""

    function: str
    within: torch.dtype
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]


class Code(NamedTuple):
    """What to do for each block of ``LANES`` elements.

    Attributes:
        lines: What to compute.
        writes: Where each result goes, and its line. All are computed before any is written.
        listed: Whether to visit only the blocks of a list, and to mark those that changed.
    """

    lines: tuple[Read | Apply, ...]
    writes: tuple[tuple[Read, int], ...]
    listed: bool


class Listing:
    """Puts graphs into lines, and their tensors and numbers into slots.

    Attributes:
        slots: The tensors that the code reads or writes, and its numbers.
    """

    def __init__(self, size: int) -> None:
        self.slots: list[Tensor | float] = []
        self._size, self._lines, self._found = size, list[Read | Apply](), dict[Node, int]()

    def code(self, writes: Sequence[tuple[Tensor, Node]], *, listed: bool) -> Code:
        results = [(self._slot(buffer, uniform=False), self._line(node)) for buffer, node in writes]
        return Code(tuple(self._lines), tuple(results), listed)

    def _slot(self, values: Tensor | float, *, uniform: bool) -> Read:
        self.slots.append(values)
        dtype = values.dtype if isinstance(values, Tensor) else torch.float64
        return Read(len(self.slots) - 1, dtype, uniform)

    def _add(self, line: Read | Apply) -> int:
        self._lines.append(line)
        return len(self._lines) - 1

    def _line(self, node: Node) -> int:
        if node not in self._found:
            self._found[node] = self._add(
                self._read(node) if node.function is None else self._apply(node)
            )
        return self._found[node]

    def _read(self, node: Node) -> Read:
        assert node.values is not None
        if node.values.numel() not in (1, self._size) or not node.values.is_cpu:
            raise Uncompilable("it combines tensors of different sizes or devices")
        return self._slot(node.values, uniform=node.values.numel() == 1)

    def _apply(self, node: Node) -> Apply:
        if node.function not in FUNCTIONS:
            raise Uncompilable(f"it calls {node.function}, which is no known elementwise function")
        assert node.function is not None
        assert node.within is not None
        arguments = [self._argument(each) for each in node.arguments]
        if node.function == "pow" and not isinstance(exponent := node.arguments[-1], Node):
            arguments[-1] = (exponent,)  # which decides how the power is taken
        keywords = tuple((name, self._argument(each)) for name, each in node.keywords.items())
        return Apply(node.function, node.within, tuple(arguments), keywords)

    def _argument(self, value: Any) -> int | tuple[Any]:
        if isinstance(value, Node):
            return self._line(value)
        return self._add(self._slot(value, uniform=True)) if isinstance(value, float) else (value,)


@functools.cache
def compiled(code: Code) -> Any:
    """Return a C function of the slots, a number of blocks, their list and their marks."""
    signature = types.void(types.int64, types.int64, types.int64, types.int64)

    @intrinsic
    def body(typing: Any, slots: Any, count: Any, blocks: Any, marks: Any) -> Any:
        return signature, lambda context, builder, _, given: _emit(code, builder, *given)

    with interrupts.never_lost():
        try:
            return numba.cfunc(signature)(lambda a, b, c, d: body(a, b, c, d))
        except (AttributeError, TypeError, ValueError, numba.core.errors.NumbaError) as error:
            raise Uncompilable("it gives a function unusual arguments") from error


def _emit(code: Code, builder: Any, slots: Any, count: Any, blocks: Any, marks: Any) -> None:
    def place(address: Any, kind: Any, index: Any) -> Any:
        return builder.gep(builder.inttoptr(address, kind.as_pointer()), [index])

    reads = [line for line in code.lines if isinstance(line, Read)]
    addresses = {
        each.slot: builder.load(place(slots, _WORD, _WORD(each.slot)))
        for each in (*reads, *(target for target, _ in code.writes))
    }

    def block_of(read: Read, block: Any) -> Any:
        return place(addresses[read.slot], vector_type(read.dtype), block)

    def load(read: Read, block: Any) -> Vector:
        if not read.uniform:
            return Vector(builder, builder.load(block_of(read, block), align=4), read.dtype)
        empty = vector_type(read.dtype)(None)
        number = builder.load(place(addresses[read.slot], ELEMENTS[read.dtype], _WORD(0)))
        first = builder.insert_element(empty, number, ir.IntType(32)(0))
        lanes = builder.shuffle_vector(first, empty, vector_type(torch.int32)(None))
        return Vector(builder, lanes, read.dtype, uniform=True)

    # What is the same for all elements is computed once, ahead of the loop.
    values: dict[int, Vector] = {}
    for index, line in enumerate(code.lines):
        if isinstance(line, Read) and line.uniform:
            values[index] = load(line, None)
        elif isinstance(line, Apply) and all(k in values for k in _sources(line)):
            values[index] = Vector(
                builder, (found := _applied(line, values)).value, found.dtype, True
            )

    with cgutils.for_range(builder, count) as loop:
        block = builder.load(place(blocks, _WORD, loop.index)) if code.listed else loop.index
        for index, line in enumerate(code.lines):
            if index not in values:
                values[index] = (
                    load(line, block) if isinstance(line, Read) else _applied(line, values)
                )
        results = [(target, values[line].to(target.dtype)) for target, line in code.writes]
        if code.listed:
            moved = [new.bits().differs(load(target, block).bits()) for target, new in results]
            mask = builder.bitcast(functools.reduce(operator.or_, moved).value, ir.IntType(LANES))
            mark = builder.zext(builder.icmp_unsigned("!=", mask, mask.type(0)), ir.IntType(8))
            builder.store(mark, place(marks, mark.type, block))
        for target, new in results:
            builder.store(new.value, block_of(target, block), align=4)


def _sources(line: Apply) -> list[int]:
    return [k for k in (*line.arguments, *dict(line.keywords).values()) if isinstance(k, int)]


def _applied(line: Apply, values: dict[int, Vector]) -> Vector:
    zero = values[_sources(line)[0]].new(None, line.within).like(0)

    def operand(given: int | tuple[Any]) -> Any:
        value = values[given] if isinstance(given, int) else given[0]
        return zero.like(value) if isinstance(value, Vector | int) else value

    arguments = [operand(each) for each in line.arguments]
    if line.function == "pow" and isinstance(line.arguments[-1], tuple):
        arguments[-1] = line.arguments[-1][0]
    return FUNCTIONS[line.function](*arguments, **{k: operand(v) for k, v in line.keywords})
