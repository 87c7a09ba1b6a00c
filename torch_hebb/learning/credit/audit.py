"""Watching a user's ``forward``, so that no credit crosses a forward weight."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn
from weakref import ref

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from torch_hebb.learning.credit import origins
from torch_hebb.learning.credit.origins import Kind, Operand, Operation, Origin, Source
from torch_hebb.learning.credit.structures import mapped, tensors_in
from torch_hebb.nn.habits import Bias
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import DilutedLinear

UNCONVERTED = (
    *(nn.Linear, nn.Bilinear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.RNNBase, nn.RNNCellBase),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d, nn.MultiheadAttention),
)
"""Torch's modules with synapses, whose derivative would read their forward weights."""

_FACTORIES = frozenset(
    f"{before}{name}{after}"
    for name in ("zeros", "ones", "full", "empty", "rand", "randn", "randint")
    for before, after in (("", ""), ("new_", ""), ("", "_like"))
) | {"arange", "linspace", "logspace", "eye", "randperm"}
"""These read no values."""

_BY_EXAMPLE = frozenset(("to", "type_as", "view_as", "expand_as", "reshape_as"))
"""These read the values of their first argument alone."""

_BIASES = {
    "scaled_dot_product_attention": (3, "attn_mask"),
    "linear": (2, "bias"),
    **dict.fromkeys(("addmm", "baddbmm"), (0, "input")),
}
"""The place and the name of the argument that a product only adds to its result."""

_VIEWS = frozenset(("T", "mT", "H", "mH", "real", "imag", "data"))
"""The attributes of a tensor that hold its values."""

_FOREIGN = Origin(
    Kind.STORED,
    Source("a tensor that is neither in the network nor an input", origins.FIXED_MATRIX),
)
_UNSEEN = Source(
    "code that cannot be watched, such as TorchScript or vmap",
    "write it in torch's functions, or say how credit passes that module by th.register_feedback",
)


def refusal(module: nn.Module, name: str) -> TypeError:
    """Return the error for a module whose forward weights credit would have to cross."""
    return _refusal(_source(module, name, "weight"))


def _refusal(source: Source) -> TypeError:
    return TypeError(
        f"credit cannot pass through {source.name}: it would cross forward weights; {source.cure}"
    )


def _source(module: nn.Module, name: str, member: str, least: float = 0) -> Source:
    if "_orig_mod" in name:
        cure = "compile the wrapper, and no part of it"
    elif isinstance(module, PlasticLayer):
        cure = "call the layer itself, and do not use its weight"
    elif isinstance(module, nn.RNNBase | nn.RNNCellBase):
        cure = "replace it by th.DilutedRNN, or put it below every layer that learns"
    elif isinstance(module, (*UNCONVERTED, nn.Embedding)):
        cure = "replace it by a plastic layer, as th.convert does for torch's usual ones"
    elif member in module._parameters:
        cure = "use a plastic layer, or tell th.convert of this one by th.register_conversion"
    else:
        cure = origins.FIXED_MATRIX
    return Source(f"the {member} of {type(module).__name__} (module {name!r})", cure, least)


class _CrossingError(Exception):
    """Carries a refusal out of an operator, which would take a TypeError for a wrong operand."""


class LayerCalls(TorchFunctionMode):
    """Takes ``F.linear(x, layer.weight, layer.bias)`` for a call of that converted layer."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self._linear: dict[int, list[DilutedLinear]] = {}
        for layer in (each for each in network.modules() if isinstance(each, DilutedLinear)):
            if layer.converted and type(layer.activation) is nn.Identity:
                self._linear.setdefault(id(layer.weight), []).append(layer)
        self._paused = False

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Look away while a layer does its own work."""
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if self._paused:
            return func(*args, **kwargs)
        if func is F.linear:
            given = dict(zip(("input", "weight", "bias"), args, strict=False)) | kwargs
            for layer in self._linear.get(id(given["weight"]), ()):
                if (bias := given.get("bias")) is layer.bias or Bias.layer_of(bias) is layer:
                    with self.paused():
                        output = layer.forward(given["input"])
                    return self._of_layer(output)
        return self._call(func, args, kwargs)

    def _of_layer(self, output: Tensor) -> Tensor:
        return output

    def _call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs)


class Audit(LayerCalls):
    """Follows each tensor's origin, and refuses what :mod:`origins` does not know to be safe.

    Args:
        network: The module whose pass is watched.
        needs_credit: Tells whether a tensor comes from a layer that learns.
        stand_ins: The tensors that take the place of others in this pass, by the ``id`` of those.

    Attributes:
        read: The plastic layers whose weights an operation has read, with their names.
    """

    def __init__(
        self,
        network: nn.Module,
        needs_credit: Callable[[Tensor], bool],
        stand_ins: Mapping[int, Tensor],
    ) -> None:
        super().__init__(network)
        self._needs_credit, self._stand_ins = needs_credit, stand_ins
        self._origins: dict[int, tuple[ref[Tensor], Origin]] = {}
        # What has passed weights with autograd off. A custom Function may yet give it credit.
        self._suspects: dict[int, tuple[Tensor, Source]] = {}
        self._layers: dict[int, tuple[PlasticLayer, Source]] = {}
        self.read: dict[PlasticLayer, Source] = {}
        for name, module in network.named_modules():
            for member, each in (vars(module) | module._buffers | module._parameters).items():
                if isinstance(each, Tensor):
                    self._note_member(module, name, member, each)

    def _note_member(self, module: nn.Module, name: str, member: str, values: Tensor) -> None:
        synaptic = isinstance(module, PlasticLayer) and member in ("weight", "weight_orig")
        matrix = isinstance(values, nn.Parameter) and sum(size > 1 for size in values.shape) > 1
        least = math.inf if synaptic else values.numel() if matrix else 0
        source = _source(module, name, member, least)
        if isinstance(module, PlasticLayer) and synaptic:
            self._layers[id(values)] = module, source
        self.note(self._stand_ins.get(id(values), values), Origin(Kind.STORED, source))

    def note(self, values: Tensor, origin: Origin = origins.ACTIVITY) -> Tensor:
        """Say where a tensor comes from, and return it."""
        self._origins[id(values)] = ref(values), origin
        return values

    _of_layer = note  # type: ignore[assignment]

    def survivors(self) -> list[Tensor]:
        """Return the tensors of the pass that something still holds."""
        return [each for link, _ in self._origins.values() if (each := link()) is not None]

    def admit(self, values: Tensor) -> Tensor:
        """Return the tensor that a layer or the caller is to get, or refuse how it was made."""
        values = self._stand_ins.get(id(values), values)
        with self.paused():
            self._origin(values)
        return values

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        super().__exit__(kind, error, traceback)
        if isinstance(error, _CrossingError):
            raise error.args[0].with_traceback(traceback) from None

    def _call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__get__" and (name := getattr(func.__self__, "__name__", "")) not in _VIEWS:
            return func(*args, **kwargs)
        if not self._stand_ins.keys().isdisjoint(map(id, given := tensors_in((args, kwargs)))):
            args, kwargs = mapped(lambda each: self._stand_ins.get(id(each), each), (args, kwargs))
            given = tensors_in((args, kwargs))
        name = name.partition(".")[0].strip("_")
        read = _values_read(name, args, kwargs, given)
        found = [self._origin(each) for each in read]
        plain = found and all(origin is origins.ACTIVITY for origin in found)
        if plain and name not in origins.PICKS and not self._suspects:
            for each in tensors_in(result := func(*args, **kwargs)):  # as it is in most of a pass
                self.note(each)
            return result

        def again(values: Tensor) -> Tensor:
            others, options = mapped(lambda k: values if k is read[0] else k, (args, kwargs))
            return func(*others, **options)

        # An operation in place gives its first operand the credit of all, so ask before it.
        operands = list(map(Operand, read, found, map(self._needs_credit, read)))
        result = func(*args, **kwargs)
        if results := [args[0]] if name == "setitem" else tensors_in(result):
            self._judge(operation := Operation(name, operands, again), results)
            self._note_results(operation, results)
        return result

    def _judge(self, operation: Operation, results: list[Tensor]) -> None:
        read = [id(each.values) for each in operation.operands]
        self.read.update(self._layers[key] for key in read if key in self._layers)
        crossed = operation.crossed()
        if not torch.is_grad_enabled():
            earlier = (self._suspects[key][1] for key in read if key in self._suspects)
            if (crossed := crossed or next(earlier, None)) is not None:
                self._suspects.update({id(each): (each, crossed) for each in results})
        elif crossed is not None and any(each.requires_grad for each in results):
            self._refuse(crossed)

    def _note_results(self, operation: Operation, results: list[Tensor]) -> None:
        name, operands, _ = operation
        for each in results:
            # What comes from no tensor and no factory has been made from data.
            origin = operation.origin_of(each) if operands or name in _FACTORIES else _FOREIGN
            self.note(each, origin)
            if operands and each is operands[0].values and (base := each._base) is not None:
                self._note_write(base, Operand(each, origin))

    def _note_write(self, whole: Tensor, part: Operand) -> None:
        if self._known(whole) is not None and part.origin.kind is not Kind.MADE:
            write = Operation("setitem", [Operand(whole, self._origin(whole)), part], lambda t: t)
            self.note(whole, write.origin_of(whole))

    def _known(self, values: Tensor) -> Origin | None:
        link, origin = self._origins.get(id(values), (None, None))
        return origin if link is not None and link() is values else None

    def _origin(self, values: Tensor) -> Origin:
        if id(values) in self._suspects and self._needs_credit(values):
            self._refuse(self._suspects[id(values)][1])
        if (origin := self._known(values)) is not None:
            return origin
        if values._base is not None and (origin := self._known(values._base)) is not None:
            return Origin(origin.kind, origin.source)
        if self._needs_credit(values):
            self._refuse(_UNSEEN)
        return _FOREIGN

    def _refuse(self, source: Source) -> NoReturn:
        raise _CrossingError(_refusal(source))


def _values_read(name: str, args: Any, kwargs: dict[str, Any], given: list[Tensor]) -> list[Tensor]:
    """Return those of the given tensors whose values go into a result, other than as its bias."""
    if name in _FACTORIES:
        return []
    if name in _BY_EXAMPLE:
        return given[:1]
    if name not in _BIASES and "out" not in kwargs:
        return given
    place, keyword = _BIASES.get(name, (None, None))
    return tensors_in(
        [each for index, each in enumerate(args) if index != place]
        + [each for key, each in kwargs.items() if key not in (keyword, "out")]
    )
