"""The library where Numba is missing or cannot keep its cache, and on torch's public interface."""

import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.kernels.jit import kernel

WITHOUT_NUMBA = """
import sys
sys.modules["numba"] = None  # importing it now raises ImportError
import torch, torch_hebb as th

torch.manual_seed(0)
memory = th.DilutedRecurrent(1024, dilution=0.5, activation=th.Sign())
patterns = th.functional.random_patterns(40, 1024, coding=memory.coding)
memory.store(patterns, cycles=3)
assert torch.equal(memory.recall(patterns), patterns)
assert torch.equal(memory.to_sparse().recall(patterns, sequential=True), patterns)

network = th.LayeredNetwork([5, 200, 5], winners=1, active_inputs=1, warm_up=50)
trials = th.TrialAndError(network, torch.eye(5)[:2], torch.eye(5)[:2])
assert not trials.compiled and trials.run().finished

causal, noise = th.CausalMap(2, rule=th.rules.ErrorCorrecting()), torch.randn(2001)
causal.observe(torch.stack([noise[1:], noise[:-1]], 1))
assert causal.links()[0][:2] == (0, 1)

assert th.KWinners(4)(torch.randn(4096, 256)).sum() == 4 * 4096
"""


def test_every_compiled_job_runs_without_numba():
    subprocess.run([sys.executable, "-W", "error", "-c", WITHOUT_NUMBA], check=True, timeout=120)


def test_a_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    njit = numba.njit

    def refusing(*args, **options):
        if options.get("cache") and options.get("nogil"):
            raise RuntimeError("cannot cache function: no locator available")
        return njit(*args, **options)

    monkeypatch.setattr(numba, "njit", refusing)
    double = kernel()(lambda x: 2 * x)
    assert double(4) == 8
    assert double.signatures


def test_the_source_reaches_into_no_private_part_of_torch():
    private = re.compile(r"\b(torch|pl|lightning|pytorch_lightning|nn)(\.\w+)*\._(?!_)\w+")
    for path in Path(th.__file__).parent.rglob("*.py"):
        lines = [line for line in path.read_text("utf-8").splitlines() if "torch_hebb" not in line]
        assert not private.search("\n".join(lines)), path


@pytest.mark.parametrize("register", ["register_forward_hook", "register_forward_pre_hook"])
def test_torch_still_keeps_its_hooks_where_the_compiled_loop_looks(register):
    network = nn.Sequential(th.DilutedLinear(2, 2))
    pairs = torch.eye(2), torch.eye(2)
    assert th.TrialAndError(network, *pairs).compiled
    getattr(network[0], register)(lambda *_: None)
    assert not th.TrialAndError(network, *pairs).compiled
