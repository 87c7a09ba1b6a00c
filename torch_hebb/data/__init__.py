"""Data sets, and readers for users' files."""

from torch_hebb.data import tasks
from torch_hebb.data.connectomes import Connectome, read_connectome
from torch_hebb.data.digits import load_digits
from torch_hebb.data.image_files import find_images
from torch_hebb.data.images import read_images
from torch_hebb.data.systems import autoregression, lorenz96
from torch_hebb.data.tables import Table, read_series, read_table, write_table

__all__ = [
    "Connectome",
    "Table",
    "autoregression",
    "find_images",
    "load_digits",
    "lorenz96",
    "read_connectome",
    "read_images",
    "read_series",
    "read_table",
    "tasks",
    "write_table",
]
