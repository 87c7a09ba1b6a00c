"""Why the copy of a model might compute another function. What is not known to be safe is named."""

import dis
import functools
import inspect
from collections.abc import Iterator, Mapping
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb.learning.convert.extras import HOOKS, converted_parameters, extras_of
from torch_hebb.learning.convert.forms import CONVERSIONS, Form, form_of, known_base

_HARMLESS = {
    *("__init__", "reset_parameters", "_reset_parameters"),  # which only build it
    *("extra_repr", "__repr__", "__annotations__", "__constants__"),  # which no pass uses
    *("__firstlineno__", "__static_attributes__", *vars(type("Empty", (), {}))),  # of any class
}
"""What a subclass may define anew."""


def of_layer(module: Any) -> str | None:
    """Say why a module with synapses has no plastic form, if it has none."""
    if (base := known_base(module)) is None:
        recurrent = isinstance(module, nn.RNNBase | nn.RNNCellBase)
        return "has no plastic form" + (", though th.DilutedRNN may serve" if recurrent else "")
    if any(nn.parameter.is_lazy(each) or each.is_meta for each in module.parameters()):
        return "has no weights yet"
    form = form_of(module)
    if not _are_views(module, form):
        return "computes its weight from other tensors, as under a parametrization or pruning"
    if (name := next(_overridden(module, form, base), None)) is not None:
        return f"has a {name} of its own"
    layer: Any = form.layer
    if isinstance(layer, nn.MultiheadAttention) and (
        layer.bias_k is not None or layer.add_zero_attn
    ):
        return "has add_bias_kv or add_zero_attn"
    if getattr(layer, "max_norm", None) is not None:
        return "has a max_norm"
    if base in CONVERSIONS and not _agrees(module, form):
        return "gives another output than the layer that its registered conversion returns"
    return None


def _are_views(module: nn.Module, form: Form) -> bool:
    own = {each.untyped_storage().data_ptr() for each in module.parameters()}
    # Pruning and the older weight_norm set the weight anew before each pass.
    assigned = [k for each in module.modules() for k in vars(each).values() if torch.is_tensor(k)]
    return all(
        each.untyped_storage().data_ptr() in own and not any(each is k for k in assigned)
        for each in form.tensors
    ) and all(type(k) is nn.Parameter for k in converted_parameters(module, form).values())


def _overridden(module: nn.Module, form: Form, base: type) -> Iterator[str]:
    """Yield what a subclass, or the module itself, puts in the place of something of its base."""
    for kind in type(module).__mro__:
        if kind not in base.__mro__:
            yield from (k for k in vars(kind) if k not in _HARMLESS and hasattr(base, k))
    extras = extras_of(module, form)
    yield from (name for name in extras if hasattr(base, name) and callable(extras[name]))


@torch.no_grad()
def _agrees(module: nn.Module, form: Form) -> bool:
    """Return whether a module gives what its form does, for one random input."""
    layer: Any = form.layer
    weight, bias = form.parts[""]
    generator = torch.Generator().manual_seed(0)
    if isinstance(layer, nn.Embedding):
        x = torch.randint(len(weight), (2, 3), generator=generator).to(weight.device)
    elif isinstance(layer, nn.Linear):
        x = torch.randn(2, 3, weight.shape[1], generator=generator).to(weight)
    else:
        sides = [k * d + 4 for k, d in zip(layer.kernel_size, layer.dilation, strict=True)]
        x = torch.randn(2, layer.in_channels, *sides, generator=generator).to(weight)
    vars(layer).update(weight=weight, bias=bias)
    with torch.random.fork_rng([]):
        wanted, found = module.forward(x), layer.forward(x)
    if not (isinstance(wanted, Tensor) and wanted.shape == found.shape):
        return False
    slack = torch.finfo(found.dtype).eps ** 0.5 * wanted.abs().max()
    return bool((wanted - found).abs().max() <= slack)


def of_extras(extras: Mapping[str, Any], plastic: nn.Module) -> str | None:
    """Say why a plastic form cannot take what a user has put on the layer, if it cannot."""
    for name, value in extras.items():
        own = getattr(plastic, name, value)
        if own is not value and (torch.is_tensor(value) or torch.is_tensor(own) or own != value):
            return f"has a {name!r}, which means something else in a plastic layer; rename it"
    return None


def of_code(module: nn.Module, held: Mapping[int, object], kinds: set[type]) -> str | None:
    """Say why the code of a module would not follow it into the copy, if it would not.

    Args:
        module: Any module of the model.
        held: All that belongs to the model, and is copied with it, by ``id``.
        kinds: The classes of the modules that are replaced.
    """
    functions = {"hook": [each for name in HOOKS for each in getattr(module, name).values()]}
    functions |= {name: [each] for name, each in vars(module).items() if name not in HOOKS}
    for name, values in functions.items():
        if any(id(each) in held for value in values for each in _captured(value, set())):
            return (
                f"has a {name} that refers to the original model from outside, and would go on "
                "doing so in the copy; make it a method of a module"
            )
    code = getattr(inspect.unwrap(type(module).forward), "__code__", None)
    names = set() if code is None else {k for each in _codes(code) for k in each.co_names}
    asked = sorted(names & {kind.__name__ for kind in kinds})
    if asked and names & {"isinstance", "type"} and "PlasticLayer" not in names:
        return (
            f"asks in its forward whether a module is a {asked[0]}, which a converted one is not; "
            "let it accept a th.PlasticLayer too"
        )
    return None


def belongings(model: nn.Module) -> dict[int, object]:
    """Return a model's modules, and the tensors and containers that they hold, by ``id``."""
    modules = list(model.modules())
    held = [each for k in modules for each in (vars(k) | k._buffers | k._parameters).values()]
    mutable = (each for each in held if isinstance(each, Tensor | dict | list | set))
    return {id(each): each for each in (*modules, *mutable)}


def _captured(value: Any, seen: set[int], *, inside: bool = False) -> Iterator[object]:
    """Yield what the functions in a value refer to. ``deepcopy`` does not look inside those."""
    if id(value) in seen and not isinstance(value, nn.Module | Tensor):
        return
    seen.add(id(value))
    if inside:
        yield value
    if isinstance(value, FunctionType):
        members, inside = _references(value), True
    elif isinstance(value, MethodType):
        members = [value.__func__, value.__self__] if inside else [value.__func__]
    elif isinstance(value, functools.partial):
        members = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, dict | list | tuple):
        members = list(value.values() if isinstance(value, dict) else value)
    else:
        return
    for member in members:
        yield from _captured(member, seen, inside=inside)


def _references(function: FunctionType) -> list[object]:
    """Return a function's closure, its defaults, and the modules and tensors among its globals."""
    cells = [cell.cell_contents for cell in function.__closure__ or () if cell != CellType()]
    loaded = [
        function.__globals__.get(each.argval)
        for code in _codes(function.__code__)
        for each in dis.get_instructions(code)
        if each.opname == "LOAD_GLOBAL"
    ]
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    held = [each for each in loaded if isinstance(each, nn.Module | Tensor | MethodType)]
    return cells + defaults + held


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in (each for each in code.co_consts if isinstance(each, CodeType)):
        yield from _codes(inner)
