"""The cache of machine code saves time where it can, and never stops a run."""

import importlib
import shutil
import sys

import pytest
from numba.core import caching

SOURCE = """
from torch_hebb.kernels.jit import kernel

@kernel()
def double(x):
    return 2 * x
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "cached.py").write_text(SOURCE)
    return tmp_path / "cache"


def import_afresh():
    """Return the kernel as a new process finds it."""
    sys.modules.pop("cached", None)
    return importlib.import_module("cached").double


def test_a_kernel_is_compiled_once(cache):
    first, second = import_afresh(), import_afresh()
    assert first(5) == second(5) == 10
    assert not first.stats.cache_hits
    assert second.stats.cache_hits


def test_a_kernel_runs_where_no_folder_can_be_written(cache, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(caching.os, "makedirs", refuse)
    assert import_afresh()(5) == 10


def test_a_kernel_runs_when_its_folder_stops_taking_files(cache):
    double = import_afresh()
    assert double(5) == 10
    shutil.rmtree(cache)
    cache.touch()
    assert double(0.25) == 0.5


def test_a_change_to_any_kernel_of_the_library_leaves_no_stale_code(cache, monkeypatch):
    import_afresh()(5)
    monkeypatch.setattr("torch_hebb.kernels.jit._stamp", lambda: b"a later release")
    double = import_afresh()
    assert double(5) == 10
    assert not double.stats.cache_hits
