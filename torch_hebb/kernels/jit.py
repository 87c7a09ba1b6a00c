"""How every kernel is compiled, and how its calls are spread over the cores."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")


def kernel(**options: Any) -> Callable[[Function], Function]:
    """``numba.njit``, with the GIL released and the machine code cached between processes."""

    def decorate(function: Function) -> Function:
        try:
            compiled = numba.njit(nogil=True, cache=True, **options)(function)
        except RuntimeError:  # neither the install folder nor the user's cache is writable
            compiled = numba.njit(nogil=True, **options)(function)
        return cast(Function, compiled)

    return decorate


def spread(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    """Call ``work`` on each item, on up to ``threads`` threads, and keep the order.

    Plain threads serve because kernels release the GIL. Unlike Numba's own pool, they survive a
    fork, do not fight torch's OpenMP, and let Ctrl-C through between items.
    """
    if threads <= 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
