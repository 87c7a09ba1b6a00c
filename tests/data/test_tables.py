import csv
from datetime import date, datetime, timedelta

import numpy as np
import pytest

from torch_hebb.data import read_series, read_table, write_table
from torch_hebb.data.tables import limits
from torch_hebb.data.tables.source.parsing import Dialect

NAMES = ["Zürich", "rain", "flow"]
VALUES = (np.random.default_rng(0).normal(size=(40, 3)) * [1, 30, 2000]).round(2)
DAYS = [date(2023, 12, 20) + timedelta(n) for n in range(len(VALUES))]


def text(names=NAMES, index=DAYS, title="date", sep=",", cell=str, reverse=False):
    rows = [[cell(value) for value in row] for row in VALUES.tolist()]
    if index is not None:
        rows = [[str(label), *row] for label, row in zip(index, rows, strict=True)]
    head = [] if names is None else [names if index is None else [title, *names]]
    return "".join(sep.join(row) + "\n" for row in head + (rows[::-1] if reverse else rows))


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


SPELLINGS = {
    "clean": text(),
    **{code: text().encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "tabs": text(sep="\t"),
    "bars": text(sep="|"),
    "aligned": text(sep="   "),
    "semicolons": text(sep=";", cell=german),
    "tabs and decimal commas": text(sep="\t", cell=german),
    "quoted decimal commas": text(cell=lambda value: f'"{german(value)}"'),
    "thousands": text(cell=lambda value: f'"{value:,}"'),
    "typeset minus": text(cell=lambda value: str(value).replace("-", "−")),
    "stray spaces": text(sep=" , "),
    "spaces round quotes": text(sep=", ", cell=lambda value: f'"{value}" '),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "trailing separator": text().replace("\n", ",\n"),
    "empty rows": "\n" + text().replace("\n", "\n\n,,,\n"),
    "title": "Gauges; daily, 2024\n\n" + text(),
    "padded title": "Gauges,,,\nExported,2024,,\n" + text(),
    "padded title, no index": "Exported,2024,\n" + text(index=None),
    "year as title": "2024\n" + text(index=None),
    "separator hint": "sep=;\n" + text(sep=";"),
    "comments": "# one, two, three, four\n" + text() + "# end\n",
    "savetxt": "# " + text(index=None, sep=" "),
    "units": text().replace("flow\n", "flow\n,°C,mm,m³/s\n"),
    "joined": "".join(text().splitlines(True)[n] for n in [*range(4), 0, *range(4, 41)]),
    "a quote in a comment": text().replace("flow\n", 'flow\n# a 5,"gauge\n'),
    "spaces and decimal commas": text(index=None, sep=" ", cell=lambda v: str(v).replace(".", ",")),
    "long preamble": "".join(f"key {n}: on\n" for n in range(60)) + text(),
    "joined with a mark": text().replace("2024-01-05", "\ufeffDate,Zürich,Rain,Flow\n2024-01-05"),
    "no index": text(index=None),
    "row names of R": text(index=range(1, 41)).removeprefix("date,"),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_reads_as_the_clean_file(save, content):
    table = read_series(save(content))
    assert table.names == NAMES
    np.testing.assert_array_equal(table.values, VALUES)


HOURS = [datetime(2024, 1, 31, 5) + timedelta(hours=n) for n in range(len(VALUES))]
DAY_FORMATS = ["%F", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%d-%b-%y", '"%B %d, %Y"']
HOUR_FORMATS = ["%FT%TZ", "%F %T+01:00", "%F %T CET", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p"]
INDICES = {
    **{form: ("when", [day.strftime(form) for day in DAYS]) for form in DAY_FORMATS},
    **{form: ("when", [hour.strftime(form) for hour in HOURS]) for form in HOUR_FORMATS},
    "date and clock": ("Date,Time", [hour.strftime("%F,%H:%M") for hour in HOURS]),
    "clock": ("Zeit", [f"9:{n:02}:00" for n in range(40)]),
    "months": ("", [f"{2000 + n // 12}-{n % 12 + 1:02}" for n in range(40)]),
    "Stata's months": ("", [f"{2000 + n // 12}m{n % 12 + 1}" for n in range(40)]),
    "Stata's weeks": ("", [f"{2000 + n // 52}w{n % 52 + 1}" for n in range(30, 70)]),
    "half-years": ("", [f"{2000 + n // 2}-H{n % 2 + 1}" for n in range(40)]),
    "quarters": ("", [f"{2000 + n // 4}Q{n % 4 + 1}" for n in range(40)]),
    "Excel's months": ("", [f"{date(1999 + n // 12, n % 12 + 1, 1):%b-%y}" for n in range(40)]),
    "firsts": ("", [f"01/{n % 12 + 1:02}/{2000 + n // 12}" for n in range(40)]),
    "German": ("", [f"{day:%d. %b %Y}".replace("Dec", "Dez") for day in DAYS]),
    "pandas": ("", range(40)),
    "counter": ("Messung", range(1, 41)),
    "seconds": ("time (s)", [n / 10 for n in range(40)]),
    "unix": ("timestamp", range(1_700_000_000, 1_700_002_400, 60)),
}


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("names", [NAMES, None])
@pytest.mark.parametrize(("title", "index"), INDICES.values(), ids=INDICES)
def test_an_index_is_set_aside_and_orders_the_rows(save, title, index, names, reverse):
    table = read_series(save(text(names, index, title, reverse=reverse)))
    assert table.names == (names or ["x1", "x2", "x3"])
    np.testing.assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(("title", "form"), [("MESSUNG", "%Y%m%d"), ("day,month,year", "%d,%m,%Y")])
def test_dates_written_as_numbers(save, title, form):
    content = text(index=[day.strftime(form) for day in DAYS], title=title, reverse=True)
    np.testing.assert_array_equal(read_series(save(content)).values, VALUES)


@pytest.mark.parametrize(("title", "index"), [("date", DAYS), ("", range(40)), ("n", range(40))])
def test_column_names_may_be_numbers(save, title, index):
    table = read_series(save(text(["2", "6", "11"], index, title)))
    assert table.names == ["2", "6", "11"]
    np.testing.assert_array_equal(table.values, VALUES)


def test_numbers_alone_in_the_header_must_be_declared(save):
    path = save(text(["2", "6", "11"], None))
    with pytest.raises(ValueError, match=r"line 1 .* may be the header; set header"):
        read_series(path)
    assert len(read_series(path, header=True).values) == 40
    assert len(read_series(path, header=False).values) == 41


@pytest.mark.parametrize("name", ["T", "time", "gdp"])
def test_a_measurement_is_not_mistaken_for_an_index(save, name):
    column = np.linspace(5, 6, 40) ** 1.1 if name == "gdp" else VALUES[:, 0] + 1
    assert read_table(save(text(index=column, title=name))).names == [name, *NAMES]


def test_rare_rain_is_not_mistaken_for_a_count_of_days(save):
    rain = np.zeros(40)
    rain[[5, 20]] = 3, 7
    assert len(read_series(save(text(index=rain, title="rain (mm/day)"))).names) == 4


def test_index_can_be_forced_either_way(save):
    assert read_table(save(text(index=range(40))), index=False).names == ["date", *NAMES]
    assert read_table(save(text(index=None)), index=True).names == NAMES[1:]


@pytest.mark.parametrize("low", [0, -1])
@pytest.mark.parametrize("shape", [(1, 2), (2, 2), (2, 3), (3, 2), (1, 8)])
def test_no_small_table_of_patterns_loses_a_row_or_a_column(save, shape, low):
    size = shape[0] * shape[1]
    for code in range(2**size):
        patterns = np.where(code >> np.arange(size) & 1, 1, low).reshape(shape)
        content = "\n".join(",".join(map(str, row)) for row in patterns)
        np.testing.assert_array_equal(read_table(save(content)).values, patterns)


@pytest.mark.parametrize(
    "content",
    [
        ",0,1,2\n0,1,0,1\n1,0,0,1\n",
        "0,1,2\n1,0,1\n0,0,1\n",
        "first,second,third\n1,0,1\n0,0,1\n",
        "name,a,b,c\ncat,1,0,1\ndog,0,0,1\n",
        "cat,1,0,1\ndog,0,0,1\n",
        "Two patterns\n1;0;1\n0;0;1\n",
        "TRUE,FALSE,TRUE\nFALSE,FALSE,TRUE\n",
        "1.0e+00 0.0e+00 1.0e+00\n0.0e+00 0.0e+00 1.0e+00\n",
    ],
)
def test_patterns_as_tools_save_them(save, content):
    assert read_table(save(content)).values.tolist() == [[1, 0, 1], [0, 0, 1]]


@pytest.mark.parametrize("content", [",1,0,\n,0,,\n", "a,b,c,d,\n,1,0,,\n,0,,,\n"])
def test_empty_columns_can_be_kept(save, content):
    values = read_table(save(content), keep_empty=True).values
    assert np.nan_to_num(values, nan=9).tolist() == [[9, 1, 0, 9], [9, 0, 9, 9]]


def test_npy(tmp_path):
    path = tmp_path / "table.npy"
    np.save(path, np.column_stack([np.arange(40), VALUES])[::-1])
    np.testing.assert_array_equal(read_series(path).values, VALUES)
    np.save(path, np.ones((2, 3, 4), dtype=bool))
    assert read_table(path).values.shape == (2, 3, 4)
    with pytest.raises(ValueError, match=r"\(time, variables\)"):
        read_series(path)
    for array, cause in [(np.array([{}]), "of numbers"), (np.array([[1, np.inf]]), "finite")]:
        np.save(path, array)
        with pytest.raises(ValueError, match=cause):
            read_table(path)
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(ValueError, match=r"whole \.npy"):
        read_table(path)


def test_code_pages(save):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read_series(save(text().encode("cp1252"))).names == NAMES
    names = ["Москва", "Тверь", "Казань"]
    assert read_series(save(text(names).encode("cp1251")), encoding="cp1251").names == names


def test_missing_values_are_counted(save):
    with pytest.warns(UserWarning, match="4 missing value.*1 in 'a', 3 in 'b'"):
        table = read_series(save("a,b\n1,\n#N/A,2\n5,n/a\n2,-\n3,4\n"))
    assert np.isnan(table.values).sum(axis=0).tolist() == [1, 3]


def shuffled():
    head, *rows = text().splitlines(keepends=True)
    return head + "".join(np.random.default_rng(0).permutation(rows))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (shuffled(), "sorted by date"),
        (text() + "Total,1,2,3\n", "left out, first line 42"),
        (text() + "Measured by the agency\n", "line 42 .*left out"),
        (text(index=[*DAYS[:-1], date(2025, 1, 1)]), "gap in time, first line 41"),
        (text(index=[*DAYS[:-1], DAYS[-2]]), "repeat a time, first line 41"),
        (text(index=[f"{n % 24}:00" for n in range(40)]), "line 26 goes back"),
        (text() + text(None), "40 row.* copy an earlier one"),
        (text().replace("\n", ",5 m\n"), "holds text"),
        (text() + "#2024-01-29,2,3,4\n", "1 row.* commented out.*line 42"),
        (text(["a", "b", "a"]), "several columns are named 'a'"),
    ],
    ids=lambda value: value[:12],
)
def test_a_guess_is_reported(save, content, message):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(read_series(save(content)).values, VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,7\n3,7\n2,7\n", "'b' is constant"),
        (text(index=np.arange(40) ** 2, title="a"), "'a' only moves one way"),
    ],
)
def test_a_suspect_column_is_named(save, content, message):
    with pytest.warns(UserWarning, match=message):
        read_series(save(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "found none"),
        ("a,b\n", "found none"),
        ("a,b\n1,2\n3,x\n5,1\n", "line 3, column 'b'.*'x'"),
        ("a,b,c\n1,2x,4\n3,1,1\n5,1,2\n", "line 2, column 'b'"),
        ("1.5,x,4\n3,1,1\n5,1,2\n", "line 1, column 2"),
        ("about 1.5,2.5,4\n3,1,1\n5,1,2\n", "line 1, column 1"),
        ("a,b\n1,2\n3,inf\n", "line 3.*finite"),
        ("a,b\n1,2\n3,1_0\n4,4\n", "line 3"),
        ("a,b\n1,2\n\n3,4,5\n5,1\n", "line 4 has 3 cells"),
        ("1,0\n1,0,1\n0,1,1\n", "line 1 has 2 cells"),
        ("a;b\n1,5;2\n3;2.5\n", "line 3.*decimal mark"),
        ("a\tb\n1,234\t987\n800\t2,500\n", "line 2: '1,234'.*set decimal"),
        ('a,b\n1.234,2.345\n3.456,"1,5"\n', "line 2: '1.234'.*set decimal"),
        ("a;b\n1,234;2,345\n3,456;1.5\n", "line 2: '1,234'.*set decimal"),
        ("a,b\n1,2\nsecond run\n3,1\n", "line 3.*interrupts"),
        (text(index=["2023-13-45", *DAYS[1:]]), "line 2: expected a date"),
        (text(index=[*DAYS[:5], "soon", *DAYS[6:]]), "line 7: expected a date"),
        (text(index=[DAYS[n % 4] for n in range(40)]), "line 6 goes back"),
        (text(index=[f"{n} brumaire {n % 2}" for n in range(40)]), "no times that can be read"),
        (text(index=np.repeat(DAYS[:10], 4)), "30 row.* repeat a time.*set by"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z\n', "line 2 opens a quote"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,"z\n', "line 2 opens a quote"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z"\n7,8,w\n', "line 2 opens a quote"),
        ('a,b,c\n1,2,x\n3,4,"y\n', "line 3 opens a quote"),
        ('a,b,c\n1,2,"x\n3,4,y"\n5,6,z\n', "line 2 opens a quote"),
        ("dose\n1,5\n2,25\n3,5\n", "one number or two; set decimal"),
        ('a,b\n"45,000","1,500"\n"55,000","2,500"\n', "line 2.*set decimal"),
        (b"PK\x03\x04", "damaged"),
        (bytes(range(256)), "binary"),
        (b"k,a\nx\0y,1\nz,22\nw,3\n", "NUL"),
    ],
    ids=lambda value: repr(value[:14]),
)
def test_an_error_gives_the_line_and_the_cause(save, content, message):
    with pytest.raises(ValueError, match=rf"table\.csv: .*{message}"):
        read_series(save(content))


@pytest.mark.parametrize(
    "line", ["10d,14n,14n,8n", "<date>,<dbl>,<dbl>,<dbl>", "----,---,--,-", "10,8,9,12"]
)
def test_a_line_of_widths_or_types_is_not_the_header(save, line):
    table = read_series(save(text().replace("flow\n", f"flow\n{line}\n")))
    assert table.names == NAMES
    np.testing.assert_array_equal(table.values, VALUES)


def test_a_header_that_is_a_name_short(save):
    rows = text(None, None)
    assert read_table(save("a,b,c\n" + rows.replace("\n", ",\n"))).names == ["a", "b", "c"]
    for content in ("a,b\n" + rows, "date,a,b\n" + text(None), "a,b,c,d\n" + rows):
        with pytest.raises(ValueError, match=r"line 1 has . names for . columns"):
            read_table(save(content))
    with pytest.raises(ValueError, match=r"line 2 .* widths of the columns"):
        read_table(path := save("a,b,c\n8,8,12\n" + rows))
    assert len(read_table(path, header=True, missing=False).values) == 41


@pytest.mark.parametrize("header", ["", "a,b,c\n"])
def test_a_first_row_without_values_is_data(save, header):
    assert len(read_table(save(header + "NA,NA,NA\n" + text(None, None))).values) == 41


def test_a_word_at_the_end_of_a_long_column_rescales_no_number(save):
    row = ";".join(["1,234", *["0,5"] * 63]) + "\n"
    values = read_table(save(row * 17_000 + row.replace("1,234", "n/a"))).values[:, 0]
    np.testing.assert_array_equal(values, [1.234] * 17_000 + [np.nan])


@pytest.mark.parametrize("sep", [",", ";", "\t", " "])
@pytest.mark.parametrize("label", ["s{}", '"s{}"', '"s{}, left;\t1"', '"s{}\n2"'])
@pytest.mark.parametrize("gap", ["NA", "#DIV/0!"])
def test_a_wide_table_reads_like_a_narrow_one(save, monkeypatch, sep, label, gap):
    fast, results = Dialect._wide, []
    monkeypatch.setattr(
        Dialect, "_wide", lambda *given: results.append(fast(*given)) or results[-1]
    )
    values = np.random.default_rng(0).normal(size=(30, 120)).round(3)
    values[0, -1] = values[25, 0] = np.nan
    rows = [[str(x).replace("nan", gap) for x in row] for row in values.tolist()]
    labels = [label.format(n) if n == 3 else f"s{n}" for n in range(30)]
    rows = [[name, *row, name] for name, row in zip(labels, rows, strict=True)]
    names = [f"v{n}" for n in range(120)]
    content = "".join(sep.join(row) + "\n" for row in [["name", *names, "note"], *rows])
    with pytest.warns(UserWarning, match="'note' holds text"):
        table = read_table(save(content.replace(".", ",") if sep == ";" else content))
    assert (table.names, table.index["name"][3]) == (names, label.format(3).strip('"'))
    np.testing.assert_array_equal(table.values, values)
    assert [*map(bool, results)] == [label.endswith(("}", '}"'))]


def test_numbered_labels_tell_the_time(save):
    content = text(index=[f"jour {n}" for n in range(40)], reverse=True)
    np.testing.assert_array_equal(read_series(save(content)).values, VALUES)


@pytest.mark.parametrize("tagged", [{0}, {3, 7, 39}, {*range(40)}], ids=["first", "some", "all"])
@pytest.mark.parametrize("names", [NAMES, None])
def test_a_label_may_begin_with_a_hash(save, tagged, names):
    labels = [f"#{n}" if n in tagged else f"S{n}" for n in range(40)]
    table = read_table(save("# samples\n" + text(names, labels, "sample")))
    assert [*table.index.values()] == [labels]
    np.testing.assert_array_equal(table.values, VALUES)


def test_a_quoted_cell_may_span_lines(save):
    table = read_table(save('note,a\n"one,\n\n# two",1\n5" pipe,2\n"a ""b""",4\n'))
    assert table.index == {"note": ["one,\n\n# two", '5" pipe', 'a "b"']}
    assert (table.values.ravel().tolist(), table.lines.tolist()) == ([1, 2, 4], [2, 5, 6])


@pytest.mark.parametrize(
    "footer",
    [
        [["Total", 0, 0, 0]],
        [["All", *VALUES.sum(0)]],
        [["", *VALUES.sum(0)]],
        [["Mean", *VALUES.mean(0).round(2)], ["SD", *VALUES.std(0)]],
    ],
    ids=lambda rows: rows[0][0],
)
def test_rows_that_sum_up_the_others_are_left_out(save, footer):
    content = text(index=[f"S{n}" for n in range(40)], title="site")
    content += "".join(",".join(map(str, row)) + "\n" for row in footer)
    with pytest.warns(UserWarning, match="sum up the others.*line 42"):
        np.testing.assert_array_equal(read_table(save(content)).values, VALUES)


def test_subtotals_are_left_out_and_a_category_called_total_is_not(save):
    with pytest.warns(UserWarning, match="3 row.* sum up"):
        table = read_table(save("k,x\na,1\nb,2\nSubtotal,3\nc,4\nd,1\nSubtotal,5\nTotal,8\n"))
    assert table.values.ravel().tolist() == [1, 2, 4, 1]
    for word in ("total", "average"):
        assert len(read_table(save(text(index=["poor", word] * 20, title="kind"))).values) == 40


@pytest.mark.parametrize("sep", [",", " "])
def test_a_flaw_far_below_the_first_rows_is_found(save, sep):
    rows = [f'"s {n}"{sep}{n % 7}{sep}{n % 5}' for n in range(2000)]
    header = sep.join("kab")

    def read(*extra):
        return read_table(save("\n".join([header, *rows[:900], *extra, *rows[900:]])))

    assert read("", "# remark", header).lines[899:901].tolist() == [901, 905]
    with pytest.raises(ValueError, match="line 902 has 2 cells"):
        read(f'"a{sep}b"{sep}1')
    assert read(f'x{sep}"2,5"{sep}1').values[900].tolist() == [2.5, 1]


@pytest.mark.parametrize("form", ["{}", "X{}", "{0} [YR{0}]", "{}-01-31"])
@pytest.mark.parametrize("count", [3, 9])
def test_years_as_columns_look_transposed(save, form, count):
    years = ",".join(form.format(year) for year in range(1990, 2010))
    rows = [f"land {chr(97 + n)},{','.join(map(str, VALUES[n : n + 20, 0]))}" for n in range(count)]
    with pytest.raises(ValueError, match="looks transposed"):
        read_series(save("\n".join([f"Country,{years}", *rows])))


def test_decimal_settles_what_is_ambiguous(save):
    path = save("a\tb\n1,234\t987\n800\t2,500\n")
    assert read_table(path, decimal=".").values.tolist() == [[1234, 987], [800, 2500]]
    assert read_table(path, decimal=",").values.tolist() == [[1.234, 987], [800, 2.5]]


def test_size_limits(save, monkeypatch):
    with pytest.raises(ValueError, match="100,000 columns"):
        read_table(save("1," * 100_000 + "1"))
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    with pytest.raises(ValueError, match="limit of 100 cells"):
        read_table(save(text()))
    monkeypatch.setattr(limits, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="over the limit"):
        read_table(save(text()))


def test_written_names_stay_text_and_read_back(tmp_path):
    risky = ["=1+1", "+x", "-x", "@x", "007", "1e5", "1-2", "MAR1", "TRUE", "#N/A", "'a'"]
    risky = ["# spikes", "#div/0!", "=a'", *risky]
    safe = ["Zürich", "12", 'a,"b"', "x1", "#1"]
    path = tmp_path / "out.csv"
    write_table(path, [[-0.5] * 19, [1 / 3] * 19], risky + safe)
    with path.open(encoding="utf-8-sig") as file:
        assert next(csv.reader(file)) == [f"'{name}" for name in risky] + safe
    table = read_table(path)
    assert table.names == risky + safe
    assert table.values[:, 0].tolist() == [-0.5, 1 / 3]
