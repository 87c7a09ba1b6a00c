"""How much memory there is, so that a request for too much is refused before it is made."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import torch

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")

_extra_check: ContextVar[Callable[[float], None] | None] = ContextVar("memory_limit", default=None)


@contextmanager
def memory_limit(check: Callable[[float], None]) -> Iterator[None]:
    """Inside the block, :func:`check_memory` also lets ``check`` refuse a number of bytes."""
    token = _extra_check.set(check)
    try:
        yield
    finally:
        _extra_check.reset(token)


def check_memory(what: str, needed: float, advice: str, device: torch.device | None = None) -> None:
    """Raise ``MemoryError`` if ``what`` needs more bytes than ``device``, or the host, has.

    Otherwise the process would swap for minutes and then be killed.
    """
    if check := _extra_check.get():
        check(needed)
    if device is None or device.type == "cpu":
        holder, limit = "this machine or container", host_memory()
    elif device.type == "cuda" and torch.cuda.is_available():
        holder, limit = str(device), torch.cuda.get_device_properties(device).total_memory
    else:
        return
    if needed > limit:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and {holder} has {limit / 1e9:,.1f} GB; "
            f"{advice}"
        )


@functools.cache
def host_memory() -> float:
    """Return the installed bytes, or a container's or a batch job's limit if that is lower."""
    try:
        installed = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):  # Windows, whose allocator refuses by itself
        installed = float("inf")
    return min([installed, *_cgroup_limits()])


def _cgroup_limits() -> list[int]:
    """Return the limits of this process's control group and its parents, in either version."""
    files = []
    for line in _read(MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            root, name = CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        files += [root / level / name for level in (group, *group.parents)]
    return [int(text) for text in map(_read, files) if text.isdigit()]  # no limit reads "max"


def _read(path: Path) -> str:
    try:
        return path.read_text("utf-8", errors="replace").strip()
    except OSError:
        return ""
