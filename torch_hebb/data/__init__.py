"""Data sets, and readers for users' files."""

from torch_hebb.data.digits import load_digits
from torch_hebb.data.tables import Table, read_series, read_table, write_table

__all__ = ["Table", "load_digits", "read_series", "read_table", "write_table"]
