"""The modules of a ``Sequential``, with nested ones written out, and the keywords they take."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import nn

from torch_hebb._fast_paths import hooked
from torch_hebb.learning.learners import Wrapper


class Auxiliary(nn.ModuleList):
    """Layers that belong to a :class:`CreditScheme`, and not to its network.

    As an attribute of the scheme they are saved, moved and trained with it, but it does not run
    them in turn, and its items and slices leave them out.
    """


def children_of(sequence: nn.Module) -> list[tuple[str, Any]]:
    """Return the named modules of a sequence, with a module that is used twice listed twice."""
    return [item for item in sequence._modules.items() if not isinstance(item[1], Auxiliary)]


def keywords_for(
    leaves: Sequence[nn.Module], options: Mapping[str, Any]
) -> dict[int, dict[str, Any]]:
    """Return the keywords of a call that each module takes, by its place."""
    found, unused = {}, set(options)
    for index, module in enumerate(leaves if options else ()):
        parameters = list(inspect.signature(module.forward).parameters.values())
        takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
        names = {each.name for each in parameters[bool(index) :]}
        found[index] = {key: value for key, value in options.items() if takes_any or key in names}
        unused -= found[index].keys()
    if unused:
        raise TypeError(f"no module of this network takes the keywords {sorted(unused)}")
    return found


def is_sequence(module: nn.Module) -> bool:
    """Return whether a module does nothing but run its children in turn."""
    if isinstance(module, Wrapper):
        raise TypeError(f"{type(module).__name__} cannot be wrapped again; use one wrapper")
    return isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward


def leaves_of(sequence: Any, *, open_hooked: bool = True) -> Iterator[nn.Module]:
    """Yield the modules of a sequence, and of the sequences in it."""
    for module in sequence:
        if is_sequence(module) and (open_hooked or not hooked(module)):
            yield from leaves_of(module, open_hooked=open_hooked)
        else:
            yield module
