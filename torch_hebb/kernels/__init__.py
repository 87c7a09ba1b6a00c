"""Compiled CPU loops on plain arrays, and the switch that selects plain PyTorch instead.

This file does not import Numba. A function with a compiled path asks :func:`enabled`, and only then
imports the module of its kernel. So the library starts without loading Numba.
"""

import functools
import os
import sys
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
    """Return whether compiled loops are wanted and possible. The first call may import Numba."""
    wanted = _wanted.get()
    if wanted is None:
        wanted = _allowed_by_default()
    return wanted and _numba_compiles()


def worth_loading(large: bool) -> bool:
    """Return :func:`enabled` for a large job, or for any job once Numba has been imported."""
    return (large or "numba" in sys.modules) and enabled()


@functools.cache
def _allowed_by_default() -> bool:
    return os.environ.get("TORCH_HEBB_COMPILED") != "0"


@functools.cache
def _numba_compiles() -> bool:
    """Return False under ``NUMBA_DISABLE_JIT=1``, as the vector code cannot run as Python."""
    import numba

    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
