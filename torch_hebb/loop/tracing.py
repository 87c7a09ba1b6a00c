"""Finding out what a function does to each element, by running it on symbols."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


class Uncompilable(Exception):
    """Something that the loop cannot do, and the plain path must. The message says what."""


@dataclass(eq=False, slots=True)
class Node:
    """One value for each element.

    Attributes:
        function: The name of the function that gives it, or None if it is read from ``values``.
        dtype: Its type.
        arguments: The function's arguments: nodes and plain values.
        keywords: Its keywords, likewise.
        within: The type in which the function takes its arguments.
        values: A buffer that is read anew at each step, or a constant.
    """

    function: str | None
    dtype: torch.dtype
    arguments: tuple[Any, ...] = ()
    keywords: Mapping[str, Any] = field(default_factory=dict)
    within: torch.dtype | None = None
    values: Tensor | None = None


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_QUESTIONS = _words("dtype device is_cpu is_floating_point requires_grad layout is_meta")
_SHAPES = _words("shape size ndim dim numel len")
_VIEWS = _words(
    "view view_as reshape reshape_as flatten unflatten squeeze unsqueeze expand expand_as "
    "broadcast_to t T getitem contiguous detach split unbind chunk"
)
_COPIES = _words("clone sum mean amax amin cat stack to type_as float double int long bool")
"""These and the views leave each element as it is, as long as they keep the number of elements."""
_FILLED = _words(
    "zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty zero fill"
)
_COMPARISONS = _words("gt ge lt le eq ne")
_OPERATORS = _words("add sub mul div truediv pow and or xor")


class Symbol(Tensor):
    """A tensor that notes what is done to it. At most one of its dimensions is longer than 1.

    Attributes:
        example: A plain tensor of its shape and type, on which torch checks each call.
        shared: Holds its node, which a write to any of its views replaces.
        formless: Whether its shape only stands in for another, and so must not be asked for.
    """

    example: Tensor
    shared: list[Node]
    formless: bool

    @classmethod
    def of(cls, shared: list[Node], example: Tensor, *, formless: bool = False) -> "Symbol":
        if example.numel() != max(example.shape, default=1):
            raise Uncompilable("it combines different neurons with each other")
        symbol = example.as_subclass(cls)
        symbol.example, symbol.shared, symbol.formless = example, shared, formless
        return symbol

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name, kwargs, symbols = func.__name__, dict(kwargs or {}), list[Symbol]()
        name = func.__self__.__name__ if name == "__get__" else name
        plain = _examples(args, symbols)
        result = func(*plain, **dict(zip(kwargs, _examples(kwargs.values(), symbols), strict=True)))
        formless = any(each.formless for each in symbols)
        word = name.strip("_")
        if word in _QUESTIONS or name == "new_tensor" or (word in _SHAPES and not formless):
            return result
        piece = result[0] if isinstance(result, tuple) and len(result) == 1 else result
        if not isinstance(piece, Tensor):
            raise Uncompilable(f"it looks at its tensors with {name}")

        word, args, written = _meaning(name, args, kwargs)
        if func is Tensor.where:  # the function takes its condition first
            args = (args[1], args[0], *args[2:])
        if word in _VIEWS or word in _COPIES:
            shared = _same_elements(word, args, piece)
        elif word in _FILLED:
            shared = [node_of(piece.flatten()[0].clone())]
        else:
            within = torch.result_type(*plain[:2]) if word in _COMPARISONS else piece.dtype
            keywords = {key: _argument(value) for key, value in kwargs.items()}
            shared = [Node(word, piece.dtype, tuple(map(_argument, args)), keywords, within)]
        if written is None:
            symbol = cls.of(shared, piece, formless=formless)
            return symbol if piece is result else (symbol,)
        if not isinstance(written, Symbol):
            raise Uncompilable(f"{name} writes to a tensor that it did not get as an argument")
        written.shared[0] = shared[0]
        return written


def node_of(value: Tensor | float) -> Node:
    """Return the node of a symbol, or of a constant."""
    if isinstance(value, Symbol):
        return value.shared[0]
    if not isinstance(value, Tensor):
        value = torch.tensor(value, dtype=torch.float64, device="cpu")
    if value.requires_grad and torch.is_grad_enabled():
        raise Uncompilable("one of its tensors needs a gradient")
    if value.dtype is torch.bool:  # the loop reads no single bits
        return Node("positive", torch.bool, (node_of(value.int()),), {}, torch.bool)
    return Node(None, value.dtype, values=value.detach())


def traced(what: object, function: Callable[[], Any]) -> Any:
    """Call a function that works on symbols. Whatever goes wrong is left to the plain path."""
    try:
        return function()
    except Exception as error:
        raise Uncompilable(f"{type(what).__name__} cannot be compiled, as {error}") from error


def _examples(values: Iterable[Any], found: list[Symbol]) -> list[Any]:
    """Return some arguments with each symbol's example in its place, and note those symbols."""
    plain = list(values)
    for place, value in enumerate(plain):
        if (kind := type(value)) is Symbol:
            found.append(value)
            plain[place] = value.example
        elif kind is list or kind is tuple:
            plain[place] = kind(_examples(value, found))
    return plain


def _argument(value: Any) -> Any:
    return value if type(value) is float or not isinstance(value, Tensor) else node_of(value)


def _meaning(name: str, args: Any, kwargs: dict[str, Any]) -> tuple[str, Any, Tensor | None]:
    """Return a call as a function without side effects, and the tensor that it writes to."""
    word, written = name.strip("_"), kwargs.pop("out", None)
    is_operator = name.startswith("__") and word[1:] in _OPERATORS
    if name == "__rpow__" and isinstance(args[1], int | float) and args[1] > 0:
        return "exp", (args[0] * math.log(args[1]),), None
    if is_operator and word[0] == "r":
        return word[1:], args[::-1], None
    if is_operator and word[0] == "i":
        return word[1:], args, args[0]
    if kwargs.pop("inplace", False) or name == f"{word}_":
        written = args[0]
    return word, args, written


def _same_elements(word: str, args: Any, result: Tensor) -> list[Node]:
    source = args[0][0] if word in ("cat", "stack") and len(args[0]) == 1 else args[0]
    if not isinstance(source, Tensor):
        raise Uncompilable(f"{word} joins different neurons")
    example = source.example if isinstance(source, Symbol) else source
    places = (args[1] if isinstance(args[1], tuple) else args[1:]) if word == "getitem" else ()
    picks = any(isinstance(place, Tensor | list) for place in places)
    if picks or example.numel() not in (1, result.numel()):
        raise Uncompilable(f"{word} combines or picks out neurons")
    if word in _VIEWS and example.dtype != result.dtype:
        raise Uncompilable("it reads the bits of one type as another")
    if isinstance(source, Symbol) and (word in _VIEWS or result is example):
        return source.shared
    return [Node("positive", result.dtype, (node_of(source),), {}, result.dtype)]
