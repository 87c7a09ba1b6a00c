"""How the loop's instructions lie in memory: as rows of numbers and addresses.

An instruction is a named tuple. Each field is an ``int``, a ``float``, another such tuple, or a
tensor, which the loop sees as a bare pointer. That spares it all reference counts and index checks.
"""

import struct
import typing
from typing import Annotated, Any

from llvmlite import ir
from numba import types

from torch_hebb.kernels.lanes import intrinsic

Reals = Annotated[Any, "real"]
Indices = Annotated[Any, types.int32]
Longs = Annotated[Any, types.int64]
Bytes = Annotated[Any, types.uint8]


def words(instruction: Any) -> list[int]:
    """Return the fields of an instruction, with an address for each tensor and 0 for None."""
    found = []
    for value, kind in zip(instruction, instruction.__annotations__.values(), strict=True):
        if kind is int or value is None:
            found.append(value or 0)
        elif kind is float:
            found += struct.unpack("q", struct.pack("d", value))
        else:
            found += words(value) if isinstance(value, tuple) else [value.data_ptr()]
    return found


def _numba_type(kind: Any, real: Any) -> Any:
    if kind in (int, float):
        return types.int64 if kind is int else types.float64
    if typing.get_origin(kind) is Annotated:
        element = typing.get_args(kind)[1]
        return types.CPointer(real if element == "real" else element)
    fields = [_numba_type(each, real) for each in kind.__annotations__.values()]
    return types.BaseTuple.from_types(fields, kind)


@intrinsic
def read(typing: Any, address: Any, kind: Any, real: Any) -> Any:
    """Return the instruction of a class at an address, for numbers of the type of ``real``."""
    layout = _numba_type(kind.instance_class, real)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(builder.inttoptr(given[0], context.get_value_type(layout).as_pointer()))

    return layout(address, kind, real), generate


@intrinsic
def address_of(typing: Any, pointer: Any) -> Any:
    """Return a pointer as a number, which is 0 for None."""
    return types.int64(pointer), lambda _, builder, __, given: builder.ptrtoint(
        given[0], ir.IntType(64)
    )


@intrinsic
def onward(typing: Any, pointer: Any, count: Any) -> Any:
    """Return the pointer to a later element."""
    return pointer(pointer, types.int64), lambda _, builder, __, given: builder.gep(
        given[0], [given[1]]
    )


@intrinsic
def nonzero_lanes(typing: Any, pointer: Any) -> Any:
    """Return one bit for each of the next 64 elements, which is set unless that is zero."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(pointer.dtype), 64)
        values = builder.load(builder.bitcast(given[0], kind.as_pointer()), align=1)
        test = builder.fcmp_unordered if pointer.dtype in types.real_domain else builder.icmp_signed
        return builder.bitcast(test("!=", values, kind(None)), ir.IntType(64))

    return types.int64(pointer), generate


@intrinsic
def flagged(typing: Any, flags: Any, lanes: Any, otherwise: Any) -> Any:
    """Return ``lanes`` where the bytes at a pointer are set, and else ``otherwise``."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = ir.VectorType(ir.IntType(8), lanes.width)
        found = builder.load(builder.bitcast(given[0], kind.as_pointer()), align=1)
        return builder.select(builder.icmp_unsigned("!=", found, kind(None)), *given[1:])

    return lanes(flags, lanes, lanes), generate


@intrinsic
def plus(typing: Any, first: Any, second: Any) -> Any:
    """Add lanes without fusing that with a product, which torch would have rounded."""
    return first(first, first), lambda _, builder, __, given: builder.fadd(*given)


@intrinsic
def call(typing: Any, function: Any, slots: Any, count: Any, blocks: Any, marks: Any) -> Any:
    """Call the code that ``native`` made, which takes four numbers."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 4)
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), given[1:])

    return types.void(*[types.int64] * 5), generate
