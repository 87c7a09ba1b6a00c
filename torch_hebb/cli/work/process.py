"""Running a Trainer, which touches the whole process: its signals, its threads and its log."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.exceptions import SIGTERMException

SMALL = 2**17
"""A layer with up to this many weights is too small to share among threads."""


@contextmanager
def running() -> Iterator[None]:
    """Wraps a Trainer's run, and raises ``KeyboardInterrupt(signal)`` if a signal has ended it.

    Lightning itself exits, with status 1 after Ctrl-C and with status 0 after SIGTERM.
    """
    handler, threads = signal.getsignal(signal.SIGINT), torch.get_num_threads()
    try:
        with redirect_stdout(getattr(sys.stdout, "unescaped", sys.stdout)):  # for Rich's bars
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


def has_test(model: pl.LightningModule) -> bool:
    """Return whether a model defines a test step."""
    return type(model).test_step is not pl.LightningModule.test_step


def run_test(trainer: pl.Trainer, model: pl.LightningModule, data: Any) -> dict[str, float]:
    """Return a model's test metrics, or none if it has no test."""
    with running():
        limit_threads(model)
        results = trainer.test(model, datamodule=data, verbose=False) if has_test(model) else []
    return {name: value for result in results for name, value in result.items()}


def quieten_lightning() -> None:
    """Keep every Trainer from announcing the accelerators that it lacks."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)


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
