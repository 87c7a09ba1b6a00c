"""The benchmark frame. Nothing here asserts a time."""

import sys

import pytest
import torch

from experiments.benchmarks import Ratio, threads
from experiments.benchmarks._report import available, report


def test_every_public_module_is_a_benchmark():
    assert {"linear", "sparse", "hopfield"} <= set(available())
    assert not any(name.startswith("_") for name in available())


def test_a_ratio_is_theirs_over_ours_with_its_thread_count():
    before = torch.get_num_threads()
    with threads(3):
        row = Ratio("work", "peer", ours=0.002, theirs=0.01, note="as good")
    assert str(row).split() == [
        "work",
        "3",
        "2.00",
        "ms",
        "10.00",
        "ms",
        "5.00x",
        "peer;",
        "as",
        "good",
    ]
    assert torch.get_num_threads() == before


@pytest.mark.parametrize("name", ["hopfield", "bindsnet"])
def test_a_missing_peer_is_reported_and_gets_no_ratio(name, monkeypatch, capsys):
    for peer in ("bindsnet", "hopfieldkit", "hopfieldnetwork"):
        monkeypatch.setitem(sys.modules, peer, None)
    report(name, quick=True)
    printed = capsys.readouterr().out
    assert "not measured" in printed
    assert "x  " not in printed


def test_a_benchmark_prints_ratios_and_peak_memory(capsys):
    report("sparse", quick=True)
    printed = capsys.readouterr().out
    assert "x  dense" in printed
    assert "peak memory" in printed
