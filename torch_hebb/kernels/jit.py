"""How every kernel is compiled."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from torch_hebb.kernels import interrupts

interrupts.keep_python_out_of_calls()

Function = TypeVar("Function", bound=Callable[..., Any])

VECTORIZED: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
"""The options that let sums be vectorized. NaN and infinity are still kept."""

IN_PLACE: dict[str, Any] = VECTORIZED | {"_nrt": False}
"""The same for a kernel that allocates nothing. Its slices then need no reference counts, which
would cost more than the arithmetic of a short row."""


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Decorate as ``numba.njit`` does, with the GIL released and the machine code cached."""

    def decorate(function: Function) -> Function:
        dispatcher: Any = numba.njit(nogil=True, **options)(function)
        if dispatcher is function:  # NUMBA_DISABLE_JIT=1
            return function
        dispatcher.compile = interrupts.never_lost()(dispatcher.compile)
        with contextlib.suppress(RuntimeError):  # no folder takes files
            dispatcher.enable_caching()
            cache = dispatcher._cache
            cache._guard_against_spurious_io_errors = lambda: contextlib.suppress(OSError)
            cache._cache_file._source_stamp = cache._cache_file._source_stamp, _stamp()
        return cast(Function, dispatcher)

    return decorate


@functools.cache
def _stamp() -> bytes:
    """Hash the files of all kernels. Numba watches a kernel's own, and not those of its callees."""
    package, patterns = Path(__file__).parents[1], ("*kernel*.py", "kernels/*.py", "compiled/*.py")
    files = sorted(file for pattern in patterns for file in package.rglob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
