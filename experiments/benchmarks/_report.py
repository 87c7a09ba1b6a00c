"""Finding the benchmarks, and printing one."""

import importlib
import pkgutil
import time
from pathlib import Path

from experiments.benchmarks._measure import HEADER, peak_memory, threads


def available() -> list[str]:
    """Return the names of the benchmarks: the public modules of this package."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return sorted(module.name for module in modules if not module.name.startswith("_"))


def report(name: str, quick: bool) -> None:
    """Run a benchmark, on one thread unless it asks for more, and print its rows as they come."""
    module = importlib.import_module(f"{__package__}.{name}")
    title = (module.__doc__ or "").partition("\n")[0]
    print(f"\n{name}: {title}\n{HEADER}", flush=True)
    start = time.perf_counter()
    with threads(1):
        for row in module.run(quick):
            print(row, flush=True)
    seconds = time.perf_counter() - start
    print(f"({seconds:.0f} s; peak memory {peak_memory() / 1e6:.0f} MB with imports)", flush=True)
