"""The papers' figures and the benchmarks, on the public API of torch_hebb only.

A figure is a function in this package that returns a :class:`Result`, and a YAML file in
``configs/figures`` that names it. ``python -m experiments CONFIG`` runs it.
"""

from experiments._result import Claim, Result, mean_and_error, new_figure

__all__ = ["Claim", "Result", "mean_and_error", "new_figure"]
