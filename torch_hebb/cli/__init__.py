"""The ``torch-hebb`` command."""

from torch_hebb.cli.entry import main

__all__ = ["main"]
