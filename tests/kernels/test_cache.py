"""The cache of machine code, on a small package whose kernel uses three of its files."""

import importlib
import sys

import pytest
from numba.core import caching

from torch_hebb.kernels import cache

SOURCES = {
    "__init__": '"""A package with a kernel."""',
    "constant": "FACTOR = 2",
    "helper": "from .constant import FACTOR\nSCALE = FACTOR",
    "unused": "OTHER = 1",
    "loop": "from cached.helper import SCALE\nfrom torch_hebb.kernels.jit import kernel\n"
    "@kernel()\ndef scale(x):\n    return SCALE * x",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "cached").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / "cached" / f"{name}.py").write_text(source)
    return tmp_path / "cached"


def run_afresh():
    """Return the kernel's result for 5 as a new process finds it, and whether it was cached."""
    cache._read.cache_clear()
    for name in [name for name in sys.modules if name.partition(".")[0] == "cached"]:
        del sys.modules[name]
    scale = importlib.import_module("cached.loop").scale
    return scale(5), bool(scale.stats.cache_hits)


def test_only_an_edit_to_a_file_that_the_kernel_uses_invalidates_it(package):
    assert run_afresh() == (10, False)
    (package / "unused.py").write_text("OTHER = 20")
    assert run_afresh() == (10, True)
    (package / "constant.py").write_text("FACTOR = 30")
    assert run_afresh() == (150, False)
    assert run_afresh() == (150, True)


@pytest.mark.parametrize(
    "damage",
    [
        lambda code: b"",
        lambda code: code[: len(code) // 2],
        lambda code: code[:500] + bytes([code[500] ^ 1]) + code[501:],
    ],
    ids=["empty", "truncated", "one bit"],
)
def test_a_damaged_entry_is_compiled_again_and_replaced(package, damage):
    run_afresh()
    (entry,) = package.parent.rglob("*.nbc")
    entry.write_bytes(damage(entry.read_bytes()))
    assert run_afresh() == (10, False)
    assert run_afresh() == (10, True)


def test_kernels_from_one_factory_do_not_share_an_entry(package):
    factory = "def times(n):\n    return kernel()(lambda x: n * x)\n"
    (package / "loop.py").write_text(f"{SOURCES['loop']}\n{factory}")
    run_afresh()
    assert [sys.modules["cached.loop"].times(n)(5) for n in (2, 3)] == [10, 15]


def test_a_kernel_runs_where_no_folder_can_be_written(package, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(caching.os, "makedirs", refuse)
    assert run_afresh() == run_afresh() == (10, False)


def test_a_kernel_runs_on_a_full_disk(package, monkeypatch):
    def refuse(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(cache.Path, "write_bytes", refuse)
    assert run_afresh() == run_afresh() == (10, False)
