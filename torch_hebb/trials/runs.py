"""Where the flat API finds :func:`torch_hebb.sweeps.independent_runs`."""

from torch_hebb.sweeps import independent_runs

__all__ = ["independent_runs"]
