"""Tables of numbers as people save them: the one reader, and a CSV writer."""

from torch_hebb.data.tables.read import read_table
from torch_hebb.data.tables.series import read_series
from torch_hebb.data.tables.table import Table
from torch_hebb.data.tables.write import write_table

__all__ = ["Table", "read_series", "read_table", "write_table"]
