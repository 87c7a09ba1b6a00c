"""Running the calls of a kernel on several cores."""

import ctypes
import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_FIRST_PROCESS = os.getpid()
_TEAM_WORK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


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


def run_together(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run a few short jobs at once, on this thread and others, and keep the order."""
    if len(jobs) <= 1:
        return [job() for job in jobs]
    waiting, results, errors = deque(enumerate(jobs)), dict[int, Result](), list[BaseException]()

    def worker() -> Iterator[None]:
        # A generator waits inside its try block. A function could meet Ctrl-C before it got there,
        # and ctypes would swallow that.
        try:
            yield
            while (turn := _next(waiting)) is not None:
                results[turn[0]] = turn[1]()
        except BaseException as error:  # raised below, when no job is writing any more
            errors.append(error)

    start_team = _openmp(os.getpid())
    workers = [worker() for _ in range(torch.get_num_threads() if start_team else len(jobs))]
    for each in workers:
        next(each)
    work = functools.partial(next, map(next, workers))  # each call runs one of them to its end
    if start_team is not None:
        start_team(_TEAM_WORK(work), None, len(workers), 0)
    else:
        others = [_pool(os.getpid()).submit(work, None) for _ in jobs[1:]]
        work(None)
        wait(others)
    if errors:
        raise errors[0]
    return [results[place] for place in range(len(jobs))]


def _next(waiting: deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@functools.cache
def _openmp(process: int) -> Any:
    """Return the function that runs a callback on each of torch's own threads, if there is one.

    After an operation of torch's, those threads spin for some milliseconds, and would take the
    cores from any others: with a pool, a sparse step takes over a third longer. A forked process
    cannot use them.
    """
    if process != _FIRST_PROCESS:
        return None
    try:
        library = Path(torch.__file__).with_name("lib") / "libtorch_cpu.so"
        start = ctypes.CDLL(str(library)).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes = _TEAM_WORK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    start.restype = None
    return start


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the threads of a process. One that was forked has none of its parent's."""
    return ThreadPoolExecutor(os.cpu_count(), "torch_hebb")
