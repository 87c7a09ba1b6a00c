"""What a user has put on a layer: hooks, attributes, buffers, parameters and submodules."""

import copy
from collections import OrderedDict
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod

from torch_hebb.learning.convert.forms import Form

HOOKS = (
    *("_forward_hooks", "_forward_hooks_with_kwargs", "_forward_hooks_always_called"),
    *("_forward_pre_hooks", "_forward_pre_hooks_with_kwargs"),
)

_OF_ANY_MODULE = frozenset(vars(nn.Module()))

_MEANT_OTHERWISE = frozenset(("sparse", "_qkv_same_embed_dim"))
"""Settings of torch's layers that change no output, and that the plastic forms use for more."""


class Original(NamedTuple):
    """What a converted module keeps for :func:`revert`.

    Attributes:
        module: The module that it was, without its hooks, its extras and its parameters' values.
        extras: The names of the extras, which the converted module has taken.
    """

    module: nn.Module
    extras: tuple[str, ...]


def converted_parameters(module: nn.Module, form: Form) -> dict[str, nn.Parameter]:
    """Return the parameters of a module of which its form has views."""
    viewed = {each.untyped_storage().data_ptr() for each in form.tensors}
    return {
        name: each
        for name, each in module.named_parameters(remove_duplicate=False)
        if each.untyped_storage().data_ptr() in viewed
    }


def extras_of(module: nn.Module, form: Form) -> dict[str, Any]:
    """Return all that a module has by name, apart from its weights and its bias."""
    converted = {name.partition(".")[0] for name in converted_parameters(module, form)}
    named = vars(module) | module._buffers | module._modules
    named |= {name: each for name, each in module._parameters.items() if each is not None}
    return {
        k: v for k, v in named.items() if k not in _OF_ANY_MODULE | _MEANT_OTHERWISE | converted
    }


def hand_over(source: nn.Module, target: nn.Module, names: tuple[str, ...], memo: Any) -> None:
    """Give a module copies of another's hooks and extras, which refer to the copy of the model."""
    for name in HOOKS:
        hooks = getattr(source, name).items()  # of which pruning's has become part of the wiring
        kept = OrderedDict(each for each in hooks if not isinstance(each[1], BasePruningMethod))
        setattr(target, name, copy.deepcopy(kept, memo))
    for name in (name for name in names if hasattr(source, name)):
        value = copy.deepcopy(getattr(source, name), memo)
        if name in source._buffers:
            target.register_buffer(name, value, name not in source._non_persistent_buffers_set)
        else:
            setattr(target, name, value)


def without(module: nn.Module, names: tuple[str, ...]) -> nn.Module:
    """Return a module that shares all with another but its hooks and these extras."""
    bare = object.__new__(type(module))
    vars(bare).update(vars(module), **{name: getattr(nn.Module(), name) for name in HOOKS})
    for registry in "_parameters", "_buffers", "_modules":
        vars(bare)[registry] = dict(vars(bare)[registry])
    for name in names:
        delattr(bare, name)
    return bare


def detached_states(model: nn.Module) -> dict[int, Any]:
    """Return a memo for ``deepcopy``, which refuses the results that a model keeps of a pass."""
    held = (each for k in model.modules() for each in (*vars(k).values(), *k._buffers.values()))
    return {id(k): k.detach().clone() for k in held if isinstance(k, Tensor) and not k.is_leaf}
