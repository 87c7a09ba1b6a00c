"""What a Trainer does to the whole process: its signals and its threads."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.exceptions import SIGTERMException

from torch_hebb.cli.console import unescaped_stdout

SMALL = 2**17
"""A layer with up to this many weights is too small to share among threads."""


@contextmanager
def running() -> Iterator[None]:
    """Wraps a Trainer's run, and raises ``KeyboardInterrupt(signal)`` if a signal has ended it.

    Lightning itself exits, with status 1 after Ctrl-C and with status 0 after SIGTERM.
    """
    handler, threads = signal.getsignal(signal.SIGINT), torch.get_num_threads()
    try:
        with unescaped_stdout():
            yield
    except SIGTERMException:
        raise KeyboardInterrupt(signal.SIGTERM) from None
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    finally:
        handle(signal.SIGINT, handler)  # Lightning ignores every Ctrl-C after the first
        torch.set_num_threads(threads)


def handle(number: int, handler: Callable[[int, Any], object] | int | None) -> None:
    """Set the handler of a signal, which only the main thread gets."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(number, handler)


def limit_threads(model: pl.LightningModule) -> None:
    """Give a small network one thread, unless the user has chosen a number.

    Threads wait for each other after every operation, and on a busy machine that wait takes far
    longer than a small operation does. A convolution has much work for few weights.
    """
    chosen = any(os.environ.get(name) for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"))
    weights = [each for each in model.parameters() if not torch.nn.parameter.is_lazy(each)]
    if not chosen and all(each.numel() <= SMALL and each.ndim <= 2 for each in weights):
        torch.set_num_threads(1)
