"""Workbooks, MATLAB and NumPy archives, and gzip."""

import gzip
import io
import struct
import sys
import zipfile
from datetime import date, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

from torch_hebb.data import read_series, read_table
from torch_hebb.data.patterns import read_patterns

NAMES = ["rain", "flow", "heat"]
VALUES = np.random.default_rng(0).normal(size=(20, 3)).round(3)


def written(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def workbook(change=lambda book: None, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    change(book)
    return written(book.save)


def edited(archive, old, new):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as source, zipfile.ZipFile(file, "w", 8) as target:
        for name in source.namelist():
            renamed = name.encode().replace(old, new).decode()
            target.writestr(renamed, source.read(name).replace(old, new))
    return file.getvalue()


def parquet(frame):
    pytest.importorskip("pyarrow")
    return frame.to_parquet()


FORMATS = {
    "gzip": lambda x: gzip.compress(written(np.savetxt, x, "%g", ",", header=",".join(NAMES))),
    "xlsx": lambda x: workbook(notes=[["About"]], data=[["Title"], [], NAMES, *x.tolist()]),
    "npz": lambda x: written(np.savez_compressed, x=x, rate=5, names=NAMES),
    "npz of columns": lambda x: written(np.savez, **dict(zip(NAMES, x.T, strict=True))),
    "npz of records": lambda x: written(np.savez, x=np.rec.fromarrays(x.T, names=NAMES)),
    "parquet": lambda x: parquet(pd.DataFrame(x, columns=NAMES)),
    "renamed parts": lambda x: edited(workbook(data=[NAMES, *x.tolist()]), b"book.xml", b"b2.xml"),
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
    with pytest.raises(ValueError, match="no sheet is named 'x'"):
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


def test_a_sparse_matlab_array_whose_columns_overlap_is_refused(save):
    data = written(savemat, {"x": sparse.csc_matrix(np.ones((2, 2)))})
    with pytest.raises(ValueError, match="damaged"):
        read_table(save(data.replace(struct.pack("<3i", 0, 2, 4), struct.pack("<3i", 0, 2**30, 0))))


def test_text_cells_never_rescale_stored_numbers(save):
    path = save(workbook(data=[["x", "y"], [1.234, 2.345], [3.456, "1,5"], [2.125, "1.000,5"]]))
    assert read_table(path).values.tolist() == [[1.234, 2.345], [3.456, 1.5], [2.125, 1000.5]]
    path = save(workbook(data=[["x", "y"], [1.5, 2.5], [3.25, "1,234"], [0.5, 7]]))
    with pytest.raises(ValueError, match="'1,234' may hold a decimal mark"):
        read_table(path)
    assert read_table(path, decimal=",").values[1].tolist() == [3.25, 1.234]
    assert read_table(path, decimal=".").values[1].tolist() == [3.25, 1234]
    with pytest.raises(ValueError, match=r"'1\.500' may hold a decimal mark"):
        read_table(save(workbook(data=[["x", "y"], [9, 2], [3, "1.500"], [5, 7]])))


def test_formulas_give_their_stored_values_or_are_refused(save):
    book = workbook(data=[["x", "y"], [0.3, 2.5], [0.9, "=A3*2"], [0.1, 5.5]])
    book = edited(edited(book, b"<v></v>", b"<v/>"), b"<v />", b"<v/>")
    with pytest.raises(ValueError, match="formula in B3 has no stored value"):
        read_table(save(book))
    assert read_table(save(edited(book, b"<v/>", b"<v>1.8</v>"))).values[1, 1] == 1.8
    with pytest.raises(ValueError, match="every formula holds 0"):
        read_table(save(edited(book, b"<v/>", b"<v>0</v>")))
    with pytest.raises(ValueError, match="no stored value"):
        read_table(save(workbook(data=[["x"], ["=1+1"], ["=2+2"]])))


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_its_name(save, state):
    def hide(book):
        book["lookup"].sheet_state = state

    path = save(workbook(hide, lookup=VALUES.tolist(), data=VALUES[:3].tolist()))
    assert (len(read_table(path).values), len(read_table(path, key="lookup").values)) == (3, 20)
    with pytest.raises(ValueError, match=r"no visible sheet.*'lookup'"):
        read_table(save(workbook(hide, lookup=VALUES.tolist())))


def test_hidden_rows_are_reported(save):
    path = save(
        workbook(lambda b: b["x"].row_dimensions.group(2, 3, hidden=True), x=VALUES.tolist())
    )
    with pytest.warns(UserWarning, match="hidden rows"):
        np.testing.assert_array_equal(read_table(path).values, VALUES)


@pytest.mark.parametrize("subjects", [["a", "b"], [17, 4]])
def test_a_merged_cell_labels_all_of_its_rows(save, subjects):
    index = pd.MultiIndex.from_product([subjects, range(10)], names=["subject", "time"])
    path = save(written(pd.DataFrame(VALUES, index, NAMES).to_excel, engine="openpyxl"))
    np.testing.assert_array_equal(read_series(path, by="subject").trials(), np.split(VALUES, 2))


def test_a_merged_title_is_not_the_header(save):
    rows = [["Gauges"], NAMES, *VALUES.tolist()]
    path = save(workbook(lambda book: book["x"].merge_cells("A1:C1"), x=rows))
    assert read_table(path).names == NAMES


def test_matlab_objects_are_named_and_their_bytes_are_no_table(save):
    thing = MatlabObject(np.array([[(1.0,)]], dtype=[("field", object)]), "table")
    workspace = written(savemat, {"w": np.ones((1, 40), np.uint8)})[128:]
    workspace = workspace.replace(b"\1\0\1\0w\0\0\0", struct.pack("<II", 1, 0))  # it has no name
    with pytest.raises(ValueError, match="MATLAB objects"):
        read_table(save(written(savemat, {"t": thing}) + workspace))
    with pytest.warns(UserWarning, match="MATLAB objects"):
        table = read_table(save(written(savemat, {"t": thing, "x": VALUES}) + workspace))
    np.testing.assert_array_equal(table.values, VALUES)


def test_an_object_in_a_struct_hides_no_other_field(save):
    thing = MatlabObject(np.array([[(1.0,)]], dtype=[("days", object)]), "date")
    with pytest.warns(UserWarning, match="MATLAB objects"):
        table = read_table(save(written(savemat, {"s": {"when": thing, "x": VALUES}})))
    np.testing.assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    ("start", "library"),
    [
        (b"% fruit\n\n@RELATION fruit\n@data\n1,2\n", "loadarff"),
        (b"$FL2@(#) IBM SPSS", "read_spss"),
        (written(pd.DataFrame({"a": [1]}).to_stata), "read_stata"),
        (written(pd.DataFrame({"a": [1]}).to_stata, version=118), "read_stata"),
        (b"\x89HDF\r\n", "h5py"),
        (gzip.compress(b"X\n\0\0\0\3"), "pyreadr"),
        (b'[{"a": 1, "b": 2}]', "read_json"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named_with_its_reader(save, start, library):
    with pytest.raises(ValueError, match=library):
        read_table(save(start))


FRAME = pd.DataFrame(VALUES, columns=NAMES)
OBJECTS = {
    "frame": FRAME,
    "nullable": FRAME.convert_dtypes(),
    "text": FRAME.astype(str),
    "years": FRAME.set_axis(pd.RangeIndex(2000, 2020, name="year"))[::-1],
    "periods": FRAME.set_axis(pd.period_range("2020-01", periods=20, freq="M"))[::-1],
    "zoned": FRAME.set_axis(pd.date_range("2020", periods=20, freq="h", tz="UTC"))[::-1],
    "dict": FRAME.to_dict("list"),
    "records": FRAME.to_dict("records"),
    "rows": [NAMES, *VALUES.tolist()],
    "array": VALUES,
    "tensor": torch.tensor(VALUES, requires_grad=True),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_an_object_reads_like_a_file(name):
    table = read_series(OBJECTS[name])
    assert table.names == (["x1", "x2", "x3"] if name in ("array", "tensor") else NAMES)
    np.testing.assert_array_equal(table.values, VALUES)
    assert not np.shares_memory(table.values, VALUES)


def test_a_range_index_in_parquet_orders_the_rows(save):
    np.testing.assert_array_equal(read_series(save(parquet(OBJECTS["years"]))).values, VALUES)


DATED = {
    "vectors": lambda t, x: written(np.savez, day=t, **dict(zip(NAMES, x.T, strict=True))),
    "matrix": lambda t, x: written(np.savez, x=x, day=t),
    "strings": lambda t, x: written(savemat, {"x": x, "day": t.astype("M8[s]").astype(str)}),
    "records": lambda t, x: written(np.save, np.rec.fromarrays([t, *x.T], names=["t", *NAMES])),
    "parquet": lambda t, x: parquet(pd.DataFrame(x, t.astype("M8[s]"), NAMES)),
}


@pytest.mark.parametrize("unit", ["Y", "M", "D", "ms"])
@pytest.mark.parametrize("write", DATED.values(), ids=DATED)
def test_the_dates_of_a_binary_file_order_its_rows(save, write, unit):
    times = np.datetime64("2024", unit) + np.arange(20) * (1000 if unit == "ms" else 1)
    table = read_series(save(write(times[::-1], VALUES[::-1])))
    np.testing.assert_array_equal(table.values, VALUES)


def test_every_array_that_is_left_out_is_named(save):
    with pytest.warns(UserWarning, match="'day' holds Python objects"):
        read_table(save(written(np.savez, x=VALUES, day=np.array([None] * 20))))
    with pytest.warns(UserWarning, match="'x' was read and not 'day'"):
        read_table(save(written(np.savez, x=VALUES, day=np.arange(5).astype("M8[D]"))))


def test_parquet_keeps_its_types_and_gaps(save, monkeypatch):
    frame = pd.DataFrame(
        {
            "site": pd.Categorical(["a", None, "b"]),
            "n": pd.array([4, None, 1], "Int64"),
            "wet": pd.array([True, False, None], "boolean"),
            "wait": pd.to_timedelta([1.5, 0, 60], "s"),
        }
    )
    table = read_table(path := save(parquet(frame)))
    assert table.index == {"site": ["a", "", "b"]}
    np.testing.assert_array_equal(table.values, [[4, 1, 1.5], [np.nan, 0, 0], [1, np.nan, 60]])
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match=r"pip install 'torch-hebb\[parquet\]'"):
        read_table(path)


ZEROS = np.zeros((3000, 3000), dtype=np.int8)
SHEET = workbook(data=[[1, 2], [3, 5]])
INFLATING = {
    "gzip": lambda: gzip.compress(b"0,0\n" * 2**22),
    "npz": lambda: written(np.savez_compressed, x=ZEROS),
    "mat": lambda: written(savemat, {"x": ZEROS}, do_compression=True),
    "sparse mat": lambda: written(savemat, {"x": sparse.csc_matrix((10**9, 2))}),
    "long xml": lambda: edited(SHEET, b"<sheetData>", b"<sheetData>" + b" " * 2**23),
    "far row": lambda: edited(SHEET, b'<row r="2"', b'<row r="99999999999"'),
    "parquet": lambda: parquet(pd.DataFrame({"x": ZEROS.ravel()})),
    "far column": lambda: workbook(data=[{"XFD": 1}, *[[1]] * 600]),
}


@pytest.mark.parametrize("write", INFLATING.values(), ids=INFLATING)
def test_a_small_file_may_not_unpack_to_a_huge_table(save, write):
    content = write()
    assert len(content) < 50_000
    with pytest.raises(ValueError, match="unpacks to over the limit"):
        read_table(save(content))
