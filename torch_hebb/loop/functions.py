"""Torch's elementwise functions on vectors, with torch's names and arguments.

The exponential and the logarithm are written out, since libm would take one number at a time.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch

from torch_hebb.loop.vectors import Operand, Vector

_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.428606820309417e-06
"""ln 2 in two parts, of which the first has few enough bits to be multiplied exactly."""


def _mantissa(x: Vector) -> int:
    return 23 if x.dtype is torch.float32 else 52


def _polynomial(x: Vector, coefficients: list[float]) -> Vector:
    """Return Σ c_k x^k by Estrin's scheme, whose steps need not wait for each other."""
    terms = [x.like(each) for each in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [high.call("fmuladd", x, low) for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        x = x * x
    return terms[0]


def _exponential(x: Vector) -> tuple[Vector, Vector]:
    """Return s and q with exp x = s (1 + q), where s is a power of 2, or 0 or infinity."""
    bits, bias = _mantissa(x), 127 if x.dtype is torch.float32 else 1023
    x = clamp(x, -bias * math.log(2), (bias + 1) * math.log(2))
    rounder = 1.5 * 2**bits + bias  # adding it leaves the exponent of s in the lowest bits
    shifted = x.call("fmuladd", 1 / math.log(2), rounder)
    k = shifted - rounder
    rest = k.call("fmuladd", -_LN2_LOW, k.call("fmuladd", -_LN2_HIGH, x))
    series = [1 / math.factorial(n + 1) for n in range(6 if bits == 23 else 13)]
    return (shifted.bits() << bits).read_as(x.dtype), rest * _polynomial(rest, series)


def exp(x: Vector) -> Vector:
    scale, excess = _exponential(x)
    return scale * (excess + 1)


def expm1(x: Vector) -> Vector:
    scale, excess = _exponential(x)
    return (scale > 2).choose(scale * (excess + 1) - 1, scale.call("fmuladd", excess, scale - 1))


def log1p(x: Vector) -> Vector:
    rounded = 1 + x
    corrected = rounded.call("log") * (x / (rounded - 1))
    return (rounded.equals(1) | rounded.equals(math.inf)).choose(x, corrected)


def tanh(x: Vector) -> Vector:
    scale, excess = _exponential(2 * clamp(x, -20, 20))
    grown = scale.call("fmuladd", excess, scale - 1)
    return grown / (grown + 2)


def sigmoid(x: Vector) -> Vector:
    return 1 / (1 + exp(-x))


def clamp(x: Vector, min: Operand | None = None, max: Operand | None = None) -> Vector:
    x = x if min is None else (x < min).choose(x.like(min), x)
    return x if max is None else (x > max).choose(x.like(max), x)


def absolute(x: Vector) -> Vector:
    return x.call("fabs") if x.dtype.is_floating_point else (x < 0).choose(-x, x)


def add(x: Vector, other: Vector, *, alpha: Operand = 1) -> Vector:
    return x | other if x.dtype is torch.bool else x + other * alpha


def divide(x: Vector, other: Vector) -> Vector:
    return x * (1 / other) if other.uniform else x / other  # that division leaves the loop


def lerp(start: Vector, end: Vector, weight: Vector) -> Vector:
    return weight.call("fmuladd", end, (1 - weight) * start)


def power(x: Vector, exponent: Operand) -> Vector:
    if isinstance(exponent, Vector) or exponent not in (0.5, *range(9)):
        return x.call("pow", exponent)
    if exponent == 0.5:
        return x.call("sqrt")
    return reduce(operator.mul, [x] * int(exponent), x.like(1))


def softplus(x: Vector, beta: Operand = 1, threshold: Operand = 20) -> Vector:
    return (x * beta > threshold).choose(x, log1p(exp(x * beta)) / beta)


def _of_llvm(name: str) -> Callable[[Vector], Vector]:
    return lambda x: x.call(name)


_NAMED: dict[str, Callable[..., Any]] = {
    "positive pos": lambda x: x,
    "add": add,
    "sub subtract": lambda x, other, *, alpha=1: x - other * alpha,
    "rsub": lambda x, other, *, alpha=1: other - x * alpha,
    "mul multiply": operator.mul,
    "div divide truediv true_divide": divide,
    "addcmul": lambda x, a, b, *, value=1: x + a * value * b,
    "neg negative": operator.neg,
    "reciprocal": lambda x: 1 / x,
    "square": lambda x: x * x,
    "pow": power,
    "rsqrt": lambda x: 1 / x.call("sqrt"),
    "abs absolute": absolute,
    "sign sgn": lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype),
    "round": _of_llvm("rint"),
    "lerp": lerp,
    "exp": exp,
    "expm1": expm1,
    "log1p": log1p,
    "tanh": tanh,
    "sigmoid": sigmoid,
    "silu": lambda x: x * sigmoid(x),
    "softplus": softplus,
    "relu": lambda x: clamp(x, 0),
    "leaky_relu": lambda x, negative_slope=0.01: (x > 0).choose(x, x * negative_slope),
    "elu": lambda x, alpha=1: (x > 0).choose(x, expm1(x) * alpha),
    "hardtanh": lambda x, min_val=-1, max_val=1: clamp(x, min_val, max_val),
    "heaviside": lambda x, values: x.equals(0).choose(values, x > 0),
    "clamp clip": clamp,
    "clamp_min": lambda x, min: clamp(x, min),
    "clamp_max": lambda x, max: clamp(x, None, max),
    "maximum max": lambda x, other: ((x < other) | other.differs(other)).choose(other, x),
    "minimum min": lambda x, other: ((x > other) | other.differs(other)).choose(other, x),
    "where": lambda condition, input, other: condition.differs(0).choose(input, other),
    "masked_fill": lambda x, mask, value: mask.differs(0).choose(value, x),
    "gt greater": operator.gt,
    "ge": operator.ge,
    "lt less": operator.lt,
    "le": operator.le,
    "eq": Vector.equals,
    "ne": Vector.differs,
    "and logical_and bitwise_and": operator.and_,
    "or logical_or bitwise_or": operator.or_,
    "xor logical_xor bitwise_xor": operator.xor,
    "invert logical_not bitwise_not": operator.invert,
    "rshift": operator.rshift,
    **{name: _of_llvm(name) for name in ("sqrt", "log", "sin", "cos", "floor", "ceil", "trunc")},
}
FUNCTIONS = {name: function for names, function in _NAMED.items() for name in names.split()}
