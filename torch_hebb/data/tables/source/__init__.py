"""The one entry to a user's table, whether it is a file of any format or an object."""

from torch_hebb.data.tables.source.columns import Columns
from torch_hebb.data.tables.source.formats import TableLike
from torch_hebb.data.tables.source.opening import Source, reporting

__all__ = ["Columns", "Source", "TableLike", "reporting"]
