"""Running the calls of a kernel on several cores."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> list[Result]:
    """Call ``work`` on each item, on up to ``threads`` threads, and keep the order.

    Python's threads suffice because kernels release the GIL. Unlike Numba's own pool, they survive
    a fork, do not compete with torch's OpenMP, and let Ctrl-C through between items.
    """
    if threads <= 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
