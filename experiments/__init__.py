"""The papers' figures, the long training runs and the benchmarks.

A figure is a function in this package that returns a :class:`Result`, and a YAML file in
``configs/figures`` that names it. ``python -m experiments CONFIG`` runs it.

The papers' figures build their networks from the public API. The runner, the benchmarks and some
long runs also import internal modules of torch_hebb, so they belong to this version of it.
"""

from experiments._result import Claim, Result, mean_and_error, new_figure

__all__ = ["Claim", "Result", "mean_and_error", "new_figure"]
