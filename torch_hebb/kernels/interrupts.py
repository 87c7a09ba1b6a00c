"""Lets Ctrl-C arrive as a KeyboardInterrupt around compiled loops.

Python raises it in the next Python code that runs. If that is code which Numba calls from C, Numba
drops the exception, or reports a SystemError or a TypeError in its place.
"""

import functools
import operator
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from numba.core import serialize
from numba.typed import List


def keep_python_out_of_calls() -> None:
    """Replace the two Python functions that run within a kernel's call by built-in equivalents.

    One looks up a constant, such as the type of an array that is returned. The other gives the type
    of a typed list.
    """
    serialize._numba_unpickle = functools.cache(serialize._numba_unpickle)
    List._numba_type_ = property(operator.attrgetter("_list_type"))


@contextmanager
def never_lost() -> Iterator[None]:
    """Raise at the end of the block what Ctrl-C raised within it, whatever became of that."""
    handler, raised = signal.getsignal(signal.SIGINT), list[BaseException]()
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def remember(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    signal.signal(signal.SIGINT, remember)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0] from None
