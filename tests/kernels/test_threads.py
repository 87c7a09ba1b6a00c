"""Short jobs on several threads, which are torch's own where it has a team of them."""

import _thread
import operator
import os
import signal
import sys
import threading
from functools import partial

import pytest
import torch

from torch_hebb.kernels import threads


@pytest.fixture(params=["torch's team", "a pool"], autouse=True)
def kind(request, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    if request.param == "a pool":
        monkeypatch.setattr(threads, "_openmp", lambda _: None)
    elif sys.platform != "linux":
        pytest.skip("the team is reached only on Linux")
    return request.param


def test_jobs_run_at_once_and_keep_their_order(kind):
    both = threading.Barrier(2, timeout=60)

    def job(number):
        both.wait()
        return number, threading.current_thread().name

    numbers, names = zip(*threads.run_together([partial(job, k) for k in range(2)]), strict=True)
    assert numbers == (0, 1)
    assert any(name.startswith("torch_hebb") for name in names) == (kind == "a pool")


def test_there_may_be_more_jobs_than_threads():
    assert threads.run_together([partial(pow, k, 2) for k in range(9)]) == [k * k for k in range(9)]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_is_raised_once_the_other_jobs_have_ended(error):
    both, ended = threading.Barrier(2, timeout=60), []

    def fail():
        both.wait()
        raise error

    def finish():
        both.wait()
        threading.Event().wait(0.05)
        ended.append(True)

    with pytest.raises(error):
        threads.run_together([fail, finish])
    assert ended


def test_a_forked_process_does_not_wait_for_its_parents_team():
    assert threads._openmp(os.getpid() + 1) is None


def test_an_interrupt_that_is_pending_as_the_team_starts_is_not_lost(monkeypatch):
    def start_team(callback, *_):
        # Built-in calls only, so that the callback is the first Python code after the signal.
        list(map(operator.call, [_thread.interrupt_main, partial(callback, None)]))

    monkeypatch.setattr(threads, "_openmp", lambda _: start_team)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threads.run_together([int, int])
    finally:
        signal.signal(signal.SIGINT, before)
