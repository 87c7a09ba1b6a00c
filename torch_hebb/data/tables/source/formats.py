"""Telling the format of a file by its content, and unpacking it."""

import gzip
import io
import os
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from torch import Tensor

from torch_hebb._files import StrPath
from torch_hebb.data.tables import limits
from torch_hebb.data.tables.source import arrays
from torch_hebb.data.tables.source.matlab import read_mat
from torch_hebb.data.tables.source.workbook import Values, read_sheet

TableLike: TypeAlias = StrPath | pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike
"""The path of a file, a data frame, columns by their names, or an array or tensor."""

Content: TypeAlias = bytes | Values | pd.DataFrame | np.ndarray
"""The text of a file, the rows of a sheet, typed columns, or an array that is no matrix."""

_FOREIGN = {
    rb"(?i:(\s*%[^\n]*\n)*\s*@relation\s)": ("an ARFF file", "scipy.io.arff.loadarff"),
    rb"\$FL[23]@": ("an SPSS file", "pandas.read_spss"),
    rb"<stata_dta>|[n-s][\x01\x02]\x01\0": ("a Stata file", "pandas.read_stata"),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", "pandas.read_sas"),
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": ("a data file of R", "pyreadr.read_r"),
    rb"MATLAB 7\.3": ("a MATLAB 7.3 file, not one saved with -v7", "h5py"),
    rb"\x89HDF": ("an HDF5, NetCDF-4 or NWB file", "h5py, xarray or pynwb"),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", "xarray.open_dataset"),
    rb"ARROW1\0|FEA1\0": ("a Feather file", "pandas.read_feather"),
    rb"SQLite format 3\0": ("an SQLite database", "pandas.read_sql"),
    rb"\x80[\x02-\x05]": ("a pickle, which could run code", "pandas.read_pickle if you trust it"),
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel workbook", "pandas.read_excel"),
    rb"PK\x03\x04.{26}mimetype.{16}oasis": ("an OpenDocument file", "pandas.read_excel"),
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x8b": ("not plain gzip", "pandas.read_csv"),
    rb"%%MatrixMarket": ("a Matrix Market file", "scipy.io.mmread"),
    rb'\s*(\[\s*[\[{]|\{\s*")': ("JSON", "pandas.read_json"),
    rb"(?i:\s*<(\?xml|!doctype|html|table))": ("XML or HTML", "pandas.read_xml or read_html"),
}


def unpack(table: TableLike, key: str | None) -> Content:
    """Return what a file or an object holds, with an index that says anything as columns.

    ``key`` chooses among sheets or arrays.
    """
    if isinstance(table, str | os.PathLike):
        content = _from_file(Path(table), key)
    else:
        content = _only(_from_object(table), key)
    if not isinstance(content, pd.DataFrame):
        return content
    if content.empty or any(dtype.kind in "cV" for dtype in content.dtypes):
        raise ValueError("expected rows of real numbers, dates or text, but found none")
    limits.check_shape(*content.shape)
    if content.index.names == [None] and content.index.equals(pd.RangeIndex(len(content))):
        return content
    names = ["" if name is None else name for name in content.index.names]
    return content.reset_index(names=names, allow_duplicates=True)


def _from_file(path: Path, key: str | None) -> Content:
    with (path := path.expanduser()).open("rb") as file:  # a pipe does not know its size
        size = path.stat().st_size
        data = b"" if size > limits.MAX_BYTES else file.read(size or limits.MAX_BYTES + 1)
    if (size or len(data)) > limits.MAX_BYTES:
        raise ValueError(f"the file is over the limit of {limits.MAX_BYTES // 2**20} MiB; split it")
    try:
        return _unpack(data, limits.room(len(data)), key)
    except limits.RefusedError:
        raise
    except Exception as error:  # a damaged file can fail with nearly any type
        raise ValueError(f"the file is damaged or cut short ({error!s:.200})") from None


def _only(content: Content, key: str | None) -> Content:
    if key is not None:
        raise limits.RefusedError("key chooses a sheet or an array, but there is only one table")
    return content


def _from_object(table: object) -> Content:
    table = table.to_pandas() if hasattr(table, "to_pandas") else table  # of Arrow or Polars
    are_records = isinstance(table, list | tuple) and table and isinstance(table[0], Mapping)
    if are_records or isinstance(table, Mapping | pd.Series | pd.DataFrame):
        return pd.DataFrame(table)
    array = np.array(table.numpy(force=True) if isinstance(table, Tensor) else table)
    if array.dtype.kind == "U" and not isinstance(table, np.ndarray):
        array = np.array(table, dtype=object)  # the numbers in a list of rows stay numbers
    if array.ndim == 2 and array.dtype.kind in "OU":
        return dict(enumerate(array.tolist(), 1))
    return arrays.from_array(array)


def _unpack(data: bytes, room: int, key: str | None) -> Content:
    if data.startswith(b"\x1f\x8b"):
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(room + 1)
        limits.check_unpacked(len(data), room, "bytes")
    for start, (name, reader) in _FOREIGN.items():
        if re.match(start, data[:65536].removeprefix(b"\xef\xbb\xbf"), re.DOTALL):
            raise limits.RefusedError(
                f"this is {name}; read it with {reader}, and pass on the data frame or the array, "
                "or save it as CSV"
            )
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        return _only(arrays.from_array(arrays.read_npy(data)), key)
    if data.startswith(b"MATLAB 5.0 MAT"):
        return arrays.choose_array(read_mat(data, room), key)
    if data.startswith(b"PAR1") and b"\0" in data[:1000]:  # and not a column named PAR1
        return _only(arrays.read_parquet(data, room), key)
    if not data.startswith(b"PK\x03\x04"):
        return _only(data, key)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # Other methods are unpacked with no bound on a single step.
        methods = {member.compress_type for member in archive.infolist()}
        names = archive.namelist() if methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED} else []
        if any(name.endswith(".npy") for name in names):
            return arrays.choose_array(arrays.read_npz(archive, room), key)
        if "[Content_Types].xml" in names:
            limits.check_unpacked(sum(m.file_size for m in archive.infolist()), room, "bytes")
            if b"spreadsheetml" in archive.read("[Content_Types].xml"):
                return read_sheet(data, room, key)
    raise limits.RefusedError(
        "the file is a zip archive, but neither an .xlsx workbook nor .npz; unpack it, or save the "
        "table as CSV"
    )
