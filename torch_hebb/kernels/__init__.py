"""Compiled CPU loops on plain arrays, and the switch that turns them off.

This file imports no Numba. Callers ask :func:`enabled` first and only then import a kernel's
module, so the library starts without Numba and falls back to plain PyTorch where it is missing.
"""

import functools
import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_wanted: ContextVar[bool | None] = ContextVar("torch_hebb_compiled", default=None)


@contextmanager
def use_compiled(wanted: bool) -> Iterator[None]:
    """Allow or forbid the compiled loops inside a ``with`` block.

    They are allowed by default, unless the environment has ``TORCH_HEBB_COMPILED=0``.

    Example:
        >>> with use_compiled(False):
        ...     enabled()
        False
    """
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def enabled() -> bool:
    """Whether compiled loops are both wanted and possible. The first call may import Numba."""
    wanted = _wanted.get()
    if wanted is None:
        wanted = os.environ.get("TORCH_HEBB_COMPILED") != "0"
    return wanted and _numba_imports()


@functools.cache
def _numba_imports() -> bool:
    try:
        importlib.import_module("numba")
    except (ImportError, OSError):  # OSError: llvmlite's shared library does not load
        return False
    return True
