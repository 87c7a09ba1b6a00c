"""Several numbers at once in LLVM's portable vector code, with Python's operators."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Union

import torch
from llvmlite import ir
from numba.core import cgutils

from torch_hebb.kernels.lanes import LANES
from torch_hebb.loop.tracing import Uncompilable

Operand = Union["Vector", float]

ELEMENTS = {
    torch.float32: ir.FloatType(),
    torch.float64: ir.DoubleType(),
    torch.bool: ir.IntType(1),
    torch.int32: ir.IntType(32),
    torch.int64: ir.IntType(64),
}
_INTEGERS = {torch.float32: torch.int32, torch.float64: torch.int64}


def vector_type(dtype: torch.dtype) -> ir.VectorType:
    if dtype not in ELEMENTS:
        raise Uncompilable(f"it computes in {dtype}")
    return ir.VectorType(ELEMENTS[dtype], LANES)


def _operator(
    of_floats: str, of_integers: str, *, swapped: bool = False
) -> Callable[..., "Vector"]:
    def apply(self: "Vector", other: Operand) -> "Vector":
        emit = getattr(self.builder, of_floats if self.dtype.is_floating_point else of_integers)
        pair = self.value, self.like(other).value
        flags = ("contract",) if self.dtype.is_floating_point else ()
        return self.new(emit(*(pair[::-1] if swapped else pair), flags=flags))

    return apply


def _comparison(sign: str) -> Callable[..., "Vector"]:
    def apply(self: "Vector", other: Operand) -> "Vector":
        if self.dtype.is_floating_point:
            emit = self.builder.fcmp_unordered if sign == "!=" else self.builder.fcmp_ordered
        else:
            emit = (
                self.builder.icmp_unsigned if self.dtype is torch.bool else self.builder.icmp_signed
            )
        return self.new(emit(sign, self.value, self.like(other).value), torch.bool)

    return apply


@dataclass(eq=False)
class Vector:
    """``LANES`` numbers of one type. Computing with them writes the code that does so.

    Attributes:
        uniform: Whether all lanes hold the same number throughout a call.
    """

    builder: Any
    value: Any
    dtype: torch.dtype
    uniform: bool = False

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", swapped=True)
    __and__, __or__, __xor__ = _operator("", "and_"), _operator("", "or_"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "ashr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals, differs = _comparison("=="), _comparison("!=")

    def __neg__(self) -> "Vector":
        return self * -1

    def __invert__(self) -> "Vector":
        return self.new(self.builder.not_(self.value))

    def new(self, value: Any, dtype: torch.dtype | None = None) -> "Vector":
        return Vector(self.builder, value, dtype or self.dtype)

    def like(self, other: Operand) -> "Vector":
        """Return a number or another vector in this one's type."""
        if isinstance(other, Vector):
            return other.to(self.dtype)
        number = float(other) if self.dtype.is_floating_point else int(other)
        return Vector(self.builder, vector_type(self.dtype)([number] * LANES), self.dtype, True)

    def to(self, dtype: torch.dtype) -> "Vector":
        if dtype == self.dtype:
            return self
        if dtype is torch.bool:
            return self.differs(0)
        build, wider = self.builder, dtype.itemsize > self.dtype.itemsize
        if self.dtype is torch.bool:
            zero = self.new(None, dtype).like(0)
            return self.choose(zero.like(1), zero)
        if self.dtype.is_floating_point and dtype.is_floating_point:
            emit = build.fpext if wider else build.fptrunc
        elif self.dtype.is_floating_point or dtype.is_floating_point:
            emit = build.sitofp if dtype.is_floating_point else build.fptosi
        else:
            emit = build.sext if wider else build.trunc
        return Vector(build, emit(self.value, vector_type(dtype)), dtype, self.uniform)

    def bits(self) -> "Vector":
        """Return the bits of floats as integers."""
        return self.read_as(_INTEGERS.get(self.dtype, self.dtype))

    def read_as(self, dtype: torch.dtype) -> "Vector":
        return self.new(self.builder.bitcast(self.value, vector_type(dtype)), dtype)

    def choose(self, chosen: "Vector", otherwise: Operand) -> "Vector":
        """Return ``chosen`` in the lanes that are true here."""
        return chosen.new(
            self.builder.select(self.value, chosen.value, chosen.like(otherwise).value)
        )

    def call(self, name: str, *others: Operand) -> "Vector":
        """Apply one of LLVM's own functions of floats."""
        if not self.dtype.is_floating_point:
            raise Uncompilable(f"it takes {name} of {self.dtype}")
        kind, values = self.value.type, [self.value, *(self.like(each).value for each in others)]
        function = cgutils.get_or_insert_function(
            self.builder.module,
            ir.FunctionType(kind, [kind] * len(values)),
            f"llvm.{name}.v{LANES}f{8 * self.dtype.itemsize}",
        )
        return self.new(self.builder.call(function, values))
