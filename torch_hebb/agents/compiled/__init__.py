"""The fast path of an agent, and the fallback from it.

A stand-in has the methods of its plain counterpart in ``pathways.py``. It holds views of tensors
that a user may replace, so it serves a later call of the agent only if nothing has been.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

from torch_hebb import kernels
from torch_hebb.agents.compiled.signature import Signature
from torch_hebb.agents.compiled.sparse import CompiledSparse
from torch_hebb.agents.compiled.stack import CompiledStack
from torch_hebb.agents.compiled.support import UnsupportedError

__all__ = ["CompiledSparse", "CompiledStack", "standing_in"]

_reported: WeakKeyDictionary[nn.Module, str] = WeakKeyDictionary()
_stacks: WeakKeyDictionary[nn.Module, tuple[Signature, CompiledStack]] = WeakKeyDictionary()


@contextmanager
def standing_in(name: str, kind: type, pathway: nn.Module, *arguments: Any) -> Iterator[Any]:
    """Yield the compiled stand-in for a pathway, or say once why there is none and yield None."""
    path = None
    try:
        path = _stand_in(kind, pathway, *arguments)
    except UnsupportedError as error:
        if _reported.get(pathway) != (reason := error.explained(pathway)):
            _reported[pathway] = reason
            # The results are right, so this is not a warning that a filter could make an error.
            logging.getLogger("torch_hebb").warning(
                "The agent's %s runs in plain PyTorch, which is many times slower than the "
                "compiled step, because %s.",
                *(name, reason),
            )
    yield path
    if path is not None:
        path.hand_back()


def _stand_in(kind: type, pathway: Any, *arguments: Any) -> Any:
    if not kernels.enabled():
        return None
    if kind is not CompiledStack:
        return kind(pathway, *arguments)
    kept = _stacks.pop(pathway, None)
    if kept is None or not kept[0].matches(Signature(pathway)):
        stack = kind(pathway, *arguments)
        kept = Signature(pathway), stack
    _stacks[pathway] = kept
    kept[1].take_over()
    return kept[1]
