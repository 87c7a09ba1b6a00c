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
    """``LANES`` floats of one dtype, held in registers."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    """Lanes as they are, or a number repeated in each."""
    if kind == wanted:
        return value
    empty = ir.Constant(context.get_value_type(wanted), None)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, wanted.dtype), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), LANES)(None))


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    wanted = next(kind for kind in kinds if isinstance(kind, Lanes))
    return [_as_lanes(context, builder, *each, wanted) for each in zip(values, kinds, strict=True)]


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, context.get_value_type(Lanes(kind.dtype)).as_pointer())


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
    """``array[index : index + LANES]`` of a contiguous array, with no bounds check."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return Lanes(array.dtype)(array, types.intp), lower


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """``array[index : index + LANES] = lanes``, with no bounds check. A number fills them all."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _as_lanes(context, builder, values[2], lanes, Lanes(array.dtype))
        builder.store(value, _address(context, builder, array, *values[:2]), align=1)

    return types.none(array, types.intp, lanes), lower


@intrinsic
def fill(typing: Any, like: Any, number: Any) -> Any:
    """``number`` in every lane, in the dtype of the array or lanes ``like``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_lanes(context, builder, values[1], number, signature.return_type)

    return Lanes(like.dtype)(like, number), lower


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
def count_bits(typing: Any, bits: Any) -> Any:
    """The number of set bits."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.ctpop(*values)


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(*values, ir.IntType(1)(0))

    return types.int64(types.int64), lower
