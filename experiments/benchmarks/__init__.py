"""Speed and memory, as ratios measured side by side: ``python -m experiments.benchmarks``.

A benchmark is a module of this package with a docstring, whose first line is its title, and a
function ``run(quick: bool)`` that yields :class:`Ratio` rows and plain lines of text.
"""

from experiments.benchmarks._measure import (
    Ratio,
    isolated,
    peak_memory,
    race,
    thread_counts,
    threads,
)

__all__ = ["Ratio", "isolated", "peak_memory", "race", "thread_counts", "threads"]
