"""A Numba type for 16 numbers that move through the processor together.

LLVM vectorises long loops by itself, but not a row of ten weights, nor a comparison that ends in
a bit mask. These few operations are written in its portable vector IR, so each processor gets the
widest instructions that it has. ``+ - * /`` work on lanes, and between lanes and a number.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
_MASK = ir.IntType(LANES)

# Callers do not pass the first argument, the typing context, but Numba's own hints ask for it.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic


class Lanes(types.Type):
    """``LANES`` floats of one dtype, or fewer, held in registers."""

    def __init__(self, dtype: types.Float, width: int = LANES) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    """Lanes as they are, or a number repeated in each."""
    if kind == wanted:
        return value
    empty = ir.Constant(context.get_value_type(wanted), None)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, wanted.dtype), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), wanted.width)(None))


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    wanted = next(kind for kind in kinds if isinstance(kind, Lanes))
    return [_as_lanes(context, builder, *each, wanted) for each in zip(values, kinds, strict=True)]


def _address(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, width: int = LANES
) -> Any:
    if not isinstance(kind, types.CPointer):
        array = context.make_array(kind)(context, builder, array).data
    first = builder.gep(array, [index])
    return builder.bitcast(first, context.get_value_type(Lanes(kind.dtype, width)).as_pointer())


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def result(left: Any, right: Any) -> Lanes | None:
        return next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _operands(context, builder, signature.args, values)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(operation)(lambda context: result)
    for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(operation, *kinds)(lower)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """``array[index : index + LANES]`` of a contiguous array or a pointer, with no bounds check."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return Lanes(array.dtype)(array, types.intp), lower


@extending.intrinsic(prefer_literal=True)
def _load_row(typing: Any, array: Any, row: Any, width: Any) -> Any:
    if not isinstance(width, types.IntegerLiteral):
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = builder.mul(values[1], values[1].type(width.literal_value))
        place = _address(context, builder, array, values[0], index, width.literal_value)
        return builder.load(place, align=1)

    return Lanes(array.dtype, width.literal_value)(array, types.intp, width), lower


load_row: Callable[..., Any] = _load_row
"""A row of an array whose rows have a constant width. It takes arithmetic, store and fill."""


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring ``array[index]`` into the cache."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place, word = _address(context, builder, array, *values), ir.IntType(32)
        place = builder.bitcast(place, cgutils.voidptr_t)
        declared = ir.FunctionType(ir.VoidType(), [place.type, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        builder.call(fetch, [place, word(0), word(3), word(1)])  # data, for reading, to keep

    return types.none(array, types.intp), lower


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """``array[index : index + LANES] = lanes``, with no bounds check. A number fills them all."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        wanted = Lanes(array.dtype, getattr(lanes, "width", LANES))
        value = _as_lanes(context, builder, values[2], lanes, wanted)
        place = _address(context, builder, array, values[0], values[1], wanted.width)
        builder.store(value, place, align=1)

    return types.none(array, types.intp, lanes), lower


@intrinsic
def fill(typing: Any, like: Any, number: Any) -> Any:
    """``number`` in every lane, in the dtype of the array or lanes ``like``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_lanes(context, builder, values[1], number, signature.return_type)

    return Lanes(like.dtype, getattr(like, "width", LANES))(like, number), lower


@intrinsic
def above(typing: Any, lanes: Any, level: Any) -> Any:
    """An integer whose bit i says whether lane i exceeds ``level``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.fcmp_ordered(">", *_operands(context, builder, signature.args, values))
        return builder.zext(builder.bitcast(flags, _MASK), ir.IntType(64))

    return types.int64(lanes, level), lower


@intrinsic
def where(typing: Any, bits: Any, lanes: Any, otherwise: Any) -> Any:
    """Lane i of ``lanes`` where bit i is set, and of ``otherwise`` where it is not."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = ir.VectorType(ir.IntType(1), LANES)
        choices = _operands(context, builder, signature.args[1:], values[1:])
        return builder.select(builder.bitcast(values[0], flags), *choices)

    return lanes(types.uint16, lanes, otherwise), lower


@intrinsic
def root(typing: Any, lanes: Any) -> Any:
    """The square root of each lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = values[0].type, f"llvm.sqrt.v{LANES}f{lanes.dtype.bitwidth}"
        sqrt = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(sqrt, values)

    return lanes(lanes), lower


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes, in any order."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = values[0].type, f"llvm.vector.reduce.fadd.v{LANES}f{lanes.dtype.bitwidth}"
        declared = ir.FunctionType(kind.element, [kind.element, kind])
        add = cgutils.get_or_insert_function(builder.module, declared, name)
        return builder.call(add, [kind.element(-0.0), *values], fastmath=["reassoc"])

    return lanes.dtype(lanes), lower


@intrinsic
def transpose(
    typing: Any, source: Any, start: Any, step: Any, target: Any, to: Any, by: Any
) -> Any:
    """Copy 8 rows of 8 numbers, ``step`` apart from ``start``, turned, to rows ``by`` apart."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        row = ir.VectorType(context.get_value_type(source.dtype), 8)

        def places(kind: Any, array: Any, first: Any, apart: Any) -> list[Any]:
            indices = (builder.add(first, builder.mul(apart, apart.type(k))) for k in range(8))
            data = context.make_array(kind)(context, builder, array).data
            return [builder.bitcast(builder.gep(data, [k]), row.as_pointer()) for k in indices]

        rows = [builder.load(place, align=1) for place in places(source, *values[:3])]
        for size in (1, 2, 4):  # swap the blocks beside the diagonal, from the smallest up
            low = [k + 8 - size if k & size else k for k in range(8)]
            high = [k + 8 if k & size else k + size for k in range(8)]
            orders = [ir.Constant(ir.VectorType(ir.IntType(32), 8), each) for each in (low, high)]
            for k in (k for k in range(8) if not k & size):
                pair = rows[k], rows[k + size]
                rows[k], rows[k + size] = (builder.shuffle_vector(*pair, o) for o in orders)
        for each, place in zip(rows, places(target, *values[3:]), strict=True):
            builder.store(each, place, align=1)

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), lower


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    """The number of set bits."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.ctpop(*values)


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(*values, ir.IntType(1)(0))

    return types.int64(types.int64), lower
