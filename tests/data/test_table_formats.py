"""Workbooks, MATLAB and NumPy archives, and gzip."""

import gzip
import io
import struct
import zipfile
from datetime import date, timedelta

import numpy as np
import openpyxl
import pytest
from scipy import sparse
from scipy.io import savemat

from torch_hebb.data import read_series, read_table
from torch_hebb.data.patterns import read_patterns

NAMES = ["rain", "flow", "heat"]
VALUES = np.random.default_rng(0).normal(size=(20, 3)).round(3)


def written(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def edited(archive, old, new):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as source, zipfile.ZipFile(file, "w", 8) as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


FORMATS = {
    "gzip": lambda x: gzip.compress(written(np.savetxt, x, "%g", ",", header=",".join(NAMES))),
    "xlsx": lambda x: workbook(notes=[["About"]], data=[["Title"], [], NAMES, *x.tolist()]),
    "npz": lambda x: written(np.savez_compressed, x=x, rate=5, names=NAMES),
    "npz of columns": lambda x: written(np.savez, **dict(zip(NAMES, x.T, strict=True))),
    "mat": lambda x: written(savemat, {"x": x, "rate": 5, "names": NAMES}, do_compression=True),
    "mat of columns": lambda x: written(savemat, dict(zip(NAMES, x.T, strict=True))),
    "mat struct": lambda x: written(savemat, {"s": {"x": x, "label": np.array(NAMES, object)}}),
    "mat sparse": lambda x: written(savemat, {"x": sparse.csc_matrix(x), "names": NAMES}),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "table").write_bytes(content)
        return tmp_path / "table"

    return save


@pytest.mark.parametrize("write", FORMATS.values(), ids=FORMATS)
def test_every_format_gives_series_and_patterns(save, write):
    table = read_series(save(write(VALUES)))
    assert table.names == NAMES
    np.testing.assert_array_equal(table.values, VALUES)
    assert read_patterns([save(write(np.sign(VALUES)))]).spins.tolist() == np.sign(VALUES).tolist()


@pytest.mark.parametrize("write", FORMATS.values(), ids=FORMATS)
def test_a_file_that_is_cut_short_is_refused(save, write):
    with pytest.raises(ValueError, match="damaged or cut short"):
        read_table(save(write(VALUES)[:-20]))


def test_a_sheet_has_dates_errors_and_text(save):
    days = [date(2024, 1, 1) + timedelta(n) for n in range(4)]
    rows = [["when", "a", "b"], [days[2], 1.234, "#N/A"], [days[1], 2, "7"], [days[0], 1e-7, 3]]
    with pytest.warns(UserWarning, match="1 missing"):
        table = read_series(save(workbook(data=rows)))
    np.testing.assert_array_equal(table.values, [[1e-7, 3], [2, 7], [1.234, np.nan]])
    assert table.lines.tolist() == [4, 3, 2]


def test_key_chooses_among_sheets_and_arrays(save):
    path = save(workbook(short=VALUES[:5].tolist(), long=VALUES.tolist()))
    with pytest.warns(UserWarning, match="'long' was read and not 'short'"):
        assert len(read_table(path).values) == 20
    assert len(read_table(path, key="short").values) == 5
    with pytest.raises(ValueError, match="no sheet named 'x'"):
        read_table(path, key="x")
    path = save(written(savemat, {"a": VALUES, "s": {"b": VALUES[:5]}}))
    with pytest.raises(ValueError, match=r"set key.*'a' \(20, 3\), 's.b' \(5, 3\)"):
        read_table(path)
    assert len(read_table(path, key="s.b").values) == 5
    with pytest.raises(ValueError, match="only one table"):
        read_table(save(b"1,2\n3,5\n"), key="a")


def test_objects_are_never_unpickled_and_matlab_7_3_is_named(save):
    with pytest.raises(ValueError, match="has none"):
        read_table(save(written(np.savez, x=np.array([{}, {}]))))
    with pytest.raises(ValueError, match="-v7"):
        read_table(save(b"MATLAB 7.3 MAT-file".ljust(600)))


def test_a_matlab_array_of_an_unknown_type_is_refused(save):
    data = written(savemat, {"x": VALUES})
    with pytest.raises(ValueError, match="damaged"):
        read_table(save(data.replace(struct.pack("<II", 9, 480), struct.pack("<II", 99, 480))))


ZEROS = np.zeros((3000, 3000), dtype=np.int8)
SHEET = workbook(data=[[1, 2], [3, 5]])
INFLATING = {
    "gzip": lambda: gzip.compress(b"0,0\n" * 2**22),
    "npz": lambda: written(np.savez_compressed, x=ZEROS),
    "mat": lambda: written(savemat, {"x": ZEROS}, do_compression=True),
    "sparse mat": lambda: written(savemat, {"x": sparse.csc_matrix((10**9, 2))}),
    "long xml": lambda: edited(SHEET, b"<sheetData>", b"<sheetData>" + b" " * 2**23),
    "far row": lambda: edited(SHEET, b'<row r="2"', b'<row r="99999999999"'),
    "far column": lambda: workbook(data=[{"XFD": 1}, *[[1]] * 600]),
}


@pytest.mark.parametrize("write", INFLATING.values(), ids=INFLATING)
def test_a_small_file_may_not_unpack_to_a_huge_table(save, write):
    content = write()
    assert len(content) < 50_000
    with pytest.raises(ValueError, match="unpacks to over the limit"):
        read_table(save(content))
