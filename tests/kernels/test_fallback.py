"""Every job with a compiled loop still runs where Numba does not."""

import functools
import importlib
import pkgutil
import sys

import numba
import pytest
import torch

import torch_hebb as th
from torch_hebb import kernels


def store_and_recall(sparse):
    memory = th.DilutedRecurrent(1024, dilution=0.5, activation=th.Sign(), sparse=sparse)
    patterns = th.functional.random_patterns(10, 1024, coding=memory.coding)
    memory.store(patterns, cycles=2)
    assert torch.equal(memory.recall(patterns.repeat(20, 1))[:10], patterns)


def search(warm_up):
    network = th.LayeredNetwork([5, 200, 5], winners=1, active_inputs=1, warm_up=warm_up)
    trials = th.TrialAndError(network, torch.eye(5)[:2], torch.eye(5)[:2])
    assert trials.run().finished
    assert not trials.compiled


def map_causes():
    causal, noise = th.CausalMap(2, rule=th.rules.ErrorCorrecting()), torch.randn(1001)
    causal.observe(torch.stack([noise[1:], noise[:-1]], 1))
    assert causal.links()[0][:2] == (0, 1)


def train_wrapped():
    layers = (
        th.DilutedLinear(256, 256, dilution=0.5),
        th.DilutedLinear(256, 2, activation=th.Choice()),
    )
    model, before = th.Feedback(torch.nn.Sequential(*layers)), layers[0].weight.clone()
    th.reinforce(model, model(torch.rand(8, 256)).argmax(1) == 0)
    assert not torch.equal(layers[0].weight, before)


def run_in_time():
    assert th.DilutedRNN(2, 8)(torch.rand(3, 5, 2)).shape == (3, 5, 8)


def act():
    agent = th.Agent("FrozenLake-v1", seed=0)
    agent.learn(30)
    assert agent.act(0) in range(4)


def read_masked():
    layer = th.DilutedLinear(1024, 512, dilution=0.5, plastic=False)
    torch.testing.assert_close(layer.drive(torch.eye(1024)[0]), layer.weight[:, 0])


def choose_winners():
    assert th.KWinners(4)(torch.randn(1024, 32)).sum() == 4 * 1024


JOBS = {
    "dense memory": lambda: store_and_recall(sparse=False),
    "sparse memory": lambda: store_and_recall(sparse=True),
    "warm-up": lambda: search(warm_up=50),
    "search": lambda: search(warm_up=0),
    "causal map": map_causes,
    "winners": choose_winners,
    "feedback": train_wrapped,
    "recurrent layer": run_in_time,
    "agent": act,
    "masking": read_masked,
}


@pytest.fixture(autouse=True)
def fresh_process(monkeypatch):
    monkeypatch.setattr(kernels, "failures", [])
    monkeypatch.setattr(kernels, "_numba_works", functools.cache(kernels._numba_works.__wrapped__))


def break_the_compiler(monkeypatch):
    """Forget the loaded kernels, and let every compilation fail."""

    def fail(*_):
        raise RuntimeError("LLVM cannot select an instruction")

    monkeypatch.setattr(numba.core.dispatcher.Dispatcher, "compile", fail)
    importlib.import_module("torch_hebb.agents.kernel").compile_sparse.cache_clear()
    for module in [module for name, module in sys.modules.items() if "torch_hebb" in name]:
        for value in vars(module).values():
            if isinstance(value, numba.core.dispatcher.Dispatcher):
                fresh = kernels.jit.kernel()(value.py_func)
                for name in [name for name, each in vars(module).items() if each is value]:
                    monkeypatch.setattr(module, name, fresh)


@pytest.mark.parametrize("reason", ["missing", "disabled"])
def test_the_plain_path_serves_in_silence_without_numba(reason, monkeypatch, caplog):
    if reason == "missing":
        monkeypatch.setitem(sys.modules, "numba", None)
    else:
        monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    assert not kernels.enabled()
    for job in JOBS.values():
        job()
    assert not caplog.records


def test_a_compiler_that_cannot_work_is_noticed_before_any_job(monkeypatch, caplog):
    kernels._numba_works.__wrapped__()
    break_the_compiler(monkeypatch)
    assert not kernels.enabled()
    assert "LLVM cannot select" in caplog.text


@pytest.mark.parametrize("job", JOBS)
def test_the_plain_path_takes_over_when_one_kernel_does_not_compile(job, monkeypatch, caplog):
    for module in pkgutil.walk_packages(th.__path__, "torch_hebb."):
        if "kernel" in module.name or module.name.endswith("packing"):
            importlib.import_module(module.name)
    assert kernels.enabled()
    break_the_compiler(monkeypatch)
    JOBS[job]()
    assert not kernels.enabled()
    assert caplog.text.count("goes on in plain PyTorch") == 1
