"""The one entry to a user's table, whether it is a file of any format or an object."""

from torch_hebb.data.tables.source.columns import Columns, find_column, find_names, map_cells
from torch_hebb.data.tables.source.formats import TableLike
from torch_hebb.data.tables.source.layout import among
from torch_hebb.data.tables.source.opening import Source

__all__ = ["Columns", "Source", "TableLike", "among", "find_column", "find_names", "map_cells"]
