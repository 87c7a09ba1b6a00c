"""Ctrl-C arrives as a KeyboardInterrupt, whenever it meets a compiled loop."""

import contextlib
import signal
import sys

import numpy as np
import pytest
import torch
from numba.typed import List

import torch_hebb as th
from torch_hebb.kernels.jit import kernel


def first_doubled(arrays):
    return 2 * arrays[0]


def test_a_call_runs_no_python_code_in_which_an_interrupt_could_be_lost():
    loop, arrays, called = kernel()(first_doubled), List([np.ones(2)]), []
    loop(arrays)
    sys.setprofile(lambda frame, event, _: event == "call" and called.append(frame.f_code.co_name))
    try:
        doubled = loop(arrays)
    finally:
        sys.setprofile(None)
    assert doubled.tolist() == [2, 2]
    assert set(called) <= {"first_doubled"}  # Numba reports the kernel itself to a profiler


@pytest.mark.parametrize("instead", [None, RuntimeError("no compiled object yet")])
def test_an_interrupt_that_the_compiler_drops_is_raised_all_the_same(instead, monkeypatch):
    def compile_carelessly(*_):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        if instead is not None:
            raise instead

    monkeypatch.setattr("numba.core.dispatcher.Dispatcher.compile", compile_carelessly)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            kernel()(first_doubled)(np.ones(2))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("switch", [torch.set_grad_enabled, torch.no_grad])
def test_an_interrupt_does_not_leave_autograd_off(switch, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model = th.Feedback(th.DilutedLinear(2, 2, activation=th.Choice()))
    if switch is torch.no_grad:
        model(torch.ones(1, 2))
    with torch.enable_grad(), monkeypatch.context() as patch:
        patch.setattr(switch, "__exit__", interrupt)
        with pytest.raises(KeyboardInterrupt):
            th.reinforce(model, 1) if model.tape else model(torch.ones(1, 2))
        assert torch.is_grad_enabled()
