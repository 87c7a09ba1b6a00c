"""What this machine has: its memory, and the maker of its processor."""

import functools
import os
import platform
from pathlib import Path

import torch

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def check_memory(what: str, needed: float, advice: str, device: torch.device | None = None) -> None:
    """Raise ``MemoryError`` if ``what`` needs more bytes than ``device``, or the host, has.

    Otherwise the process would swap for minutes and then be killed.
    """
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
    """The installed bytes, or a container's or a batch job's limit if that is lower."""
    try:
        installed = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):  # Windows, whose allocator refuses by itself
        installed = float("inf")
    return min([installed, *_cgroup_limits()])


@functools.cache
def is_amd() -> bool:
    """Whether the processor is AMD's, as Linux or Windows reports it."""
    return "AuthenticAMD" in (_read(Path("/proc/cpuinfo")) or platform.processor())


def _cgroup_limits() -> list[int]:
    """The limits of this process's control group and of those above it, in either version."""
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
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
