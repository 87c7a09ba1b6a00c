"""A user's labelled table: what is made of its columns, and the learner that fits itself to it."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

from torch_hebb.lightning import LabelledTable, TableLearner

HEADER = ["size", "colour", "kind"]
ROWS = [[n + 0.5, ["red", "green", "None"][n % 3], "ab"[n >= 15]] for n in range(30)]


def as_text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def read(content, target="kind", **options):
        text = content if isinstance(content, str) else as_text(content)
        (tmp_path / "rows.csv").write_text(text, "utf-8")
        data = LabelledTable(tmp_path / "rows.csv", target, **{"seed": 0} | options)
        data.setup()
        return data

    return read


def test_columns_are_prepared_by_the_training_rows_alone(read, capsys):
    rows = [[1, "x", "a"], [3, "y", "a"], ["", "x", "b"], [5, "", "b"]]
    inputs, labels = read([HEADER, *rows], val_share=0, test_share=0).splits["train"]
    step = 1.5**0.5
    expected = [[-step, 0, 0, 1, 0], [0, 0, 0, 0, 1], [0, 1, 0, 1, 0], [step, 0, 1, 0, 0]]
    torch.testing.assert_close(inputs, torch.tensor(expected))
    assert labels.tolist() == [0, 0, 1, 1]
    assert "Missing numbers, taken as the mean: size (1)" in capsys.readouterr().err

    splits = read([HEADER, *ROWS]).splits
    assert float(splits["train"][0][:, 0].mean()) == pytest.approx(0, abs=1e-6)
    assert [splits[name][1].bincount().tolist() for name in splits] == [[11, 11], [1, 1], [3, 3]]
    assert len(torch.cat([inputs[:, 0] for inputs, _ in splits.values()]).unique()) == 30
    assert "Rows: 22 train, 2 val, 6 test" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text",
    [
        as_text([HEADER, *ROWS], ";").replace(".5", ",5"),
        "\ufeffMy flowers,,\n\n# from the garden\n" + as_text([HEADER, *ROWS], ", "),
        as_text([HEADER, *ROWS[:9], HEADER, *ROWS[9:]], "\t"),
        as_text([HEADER, *([*row, ""] for row in ROWS)]),
    ],
    ids=["decimal commas", "titles", "joined", "trailing separators"],
)
def test_other_spellings_give_the_same_samples(read, text):
    data, plain = read(text), read([HEADER, *ROWS])
    torch.testing.assert_close(data.splits, plain.splits)
    assert data.encoder.names == ["size", "colour"]


def test_a_workbook_gives_the_same_samples(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [["Flowers"], HEADER, *ROWS]:
        book.active.append(row)
    book.save(tmp_path / "rows.xlsx")
    (data := LabelledTable(tmp_path / "rows.xlsx", "Kind")).setup()
    torch.testing.assert_close(data.splits, read([HEADER, *ROWS]).splits)


def test_what_would_give_the_labels_away_or_says_nothing_is_left_out(read, capsys):
    extra = [[n, 7 * n**2, f"plant {n}", f"2024-01-{n + 1:02}", 1] for n in range(30)]
    header = ["", "PlantId", "name", "day", "one", *HEADER]
    rows = [header, *(a + b for a, b in zip(extra, ROWS, strict=True))]
    assert read(rows).encoder.names == ["size", "colour"]
    assert (
        "Left out: column 1 (counts the rows), PlantId (an identifier), name (30 different texts), "
        "day (dates), one (constant)"
    ) in capsys.readouterr().err
    chosen = read(rows, columns={"PlantId": "number", "colour": "ignore", "one": "category"})
    assert chosen.encoder.names == ["PlantId", "one", "size"]


def test_a_measurement_is_no_identifier_whatever_its_name(read):
    rows = [[n % 20, n / 7, "ab"[n % 2]] for n in range(30)]
    assert read([["NO", "index", "kind"], *rows]).encoder.names == ["NO", "index"]


def test_a_table_of_words_alone_and_one_without_a_header(read, capsys):
    words = read([["doors", "kind"], *([["2", "5more"][n % 2], "ab"[n % 2]] for n in range(20))])
    assert words.encoder.categories == {"doors": ["2", "5more"]}
    bare = read(ROWS, None)
    torch.testing.assert_close(bare.splits, read([HEADER, *ROWS]).splits)
    assert "Labels: column 3 (the last column" in capsys.readouterr().err


def test_a_label_may_be_spelt_like_its_column_and_words_may_have_a_title(read):
    rows = [[n / 7, ["spam", "ham"][n % 2]] for n in range(20)]
    assert read([["x", "spam"], *rows], None).encoder.header == ["x", "spam"]
    rows = [["My survey", 2024], ["a", "b", "kind"], *([row[1], *row[1:]] for row in ROWS)]
    assert read(rows).encoder.names == ["a", "b"]


def test_labels_that_are_numbers_keep_their_order_and_missing_ones_are_named(read):
    labels = ["10", "2.0", "2", "10.0"] * 5 + ["NA"]
    with pytest.warns(UserWarning, match="without a label, first in line 22"):
        data = read([["x", "kind"], *([n / 7, label] for n, label in enumerate(labels))])
    assert data.classes == ["2", "10"]


@pytest.mark.parametrize(
    ("rows", "target", "message"),
    [
        (ROWS, "kinds", "no column 'kinds'; did you mean 'kind'"),
        (ROWS, "size", "30 different values"),
        (ROWS[:15], "kind", "at least two classes"),
        ([*ROWS, ["1.5 cm", "red", "a"]], "kind", "line 32, column 'size'.*'1.5 cm'"),
        ([*ROWS[:5], [1, "red"], *ROWS], "kind", "line 7 has 2 cells"),
        ([["<1", "red", "a"], *ROWS], "kind", "line 2, column 'size'.*'<1'"),
        ([], "kind", "rows under the header"),
        ([[1, "red", kind] for kind in "aabb"], "kind", "no column is left"),
    ],
)
def test_a_mistake_is_named(read, rows, target, message):
    with pytest.raises(ValueError, match=rf"rows\.csv: .*{message}"):
        read([HEADER, *rows], target)


def test_new_rows_are_matched_by_name(read, tmp_path):
    encoder, new = read([HEADER, *ROWS]).encoder, tmp_path / "new.csv"
    new.write_text("note;Colour;size\nx;RED;1,5\ny;blue;\n")
    with pytest.warns(UserWarning, match="no training row has 'blue' in 'colour'"):
        np.testing.assert_equal(encoder.read(new).numpy(), [[1.5, 2], [np.nan, np.nan]])
    new.write_text("size,kind\n1,a\n")
    with pytest.raises(ValueError, match="lacks the columns 'colour'"):
        encoder.read(new)
    new.write_text("1.5,red\n2.5,red\n")
    with pytest.warns(UserWarning, match="taken"):
        assert encoder.read(new).tolist() == [[1.5, 2], [2.5, 2]]


def test_new_rows_are_read_as_the_training_rows_were(read, tmp_path):
    new = tmp_path / "new.csv"

    def values(encoder, text):
        new.write_text(text)
        return encoder.read(new)[:, 0].tolist()

    incomes = [[f'"{20_000 + 41_003 * n * n:,}"', *row[1:]] for n, row in enumerate(ROWS)]
    encoder = read([HEADER, *incomes]).encoder
    assert values(encoder, 'size,colour\n"45,000",red\n"55,000",red\n') == [45_000, 55_000]
    encoder = read([["size", "kind"], *([row[0], row[2]] for row in ROWS)]).encoder
    assert values(encoder, "size\n1,5\n2,25\n") == [1.5, 2.25]
    with pytest.warns(UserWarning, match="sum up the others"):
        assert values(encoder, "name,size\nAnn,1\nBo,3\nTotal,4\n") == [1, 3]
    with pytest.warns(UserWarning, match="mark a missing value"):
        assert np.isnan(values(encoder, "size\n-999\n"))
    with pytest.raises(ValueError, match="check the unit"):
        values(encoder, "size\n1500\n2500\n900\n")
    assert encoder.read(new, missing=False).flatten().tolist() == [1500, 2500, 900]


@pytest.mark.filterwarnings("ignore:.*mark a missing value")
@pytest.mark.parametrize("wrong", [3712, 371.2, -999, -888])
def test_a_slip_or_a_marker_does_not_flatten_a_column(read, wrong):
    rows = [[36 + n / 50, "ab"[n % 2]] for n in range(100)]
    rows[8][0] = rows[50][0] = wrong
    data = read([["heat", "kind"], *rows], val_share=0, test_share=0)
    mean, spread, has_gaps = data.encoder.scales["heat"]
    assert (mean, spread) == pytest.approx((37, 0.58), abs=0.02)
    assert has_gaps == (wrong == -999)


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (["well", "Well ", "well", "ill", "ILL.", "ill", "ｉｌｌ"], ["ill", "well"]),
        (["no", "No", "no", "yes", "not  yet", "not yet"], ["no", "not yet", "yes"]),
        (["MN", "ND", "SD"], ["MN", "ND", "SD"]),
        (["EU", "NA", "AS"], ["AS", "EU", "NA"]),
    ],
)
def test_the_spellings_of_a_label_are_one_class(read, labels, classes):
    data = read([["x", "kind"], *([n / 7, labels[n % len(labels)]] for n in range(30))])
    assert data.classes == classes
    assert sum(len(part[1]) for part in data.splits.values()) == 30


def test_case_may_tell_short_labels_apart(read):
    rows = [["x", "kind"], *([n / 7, ["AA", "Aa", "aa"][n % 3]] for n in range(30))]
    with pytest.raises(ValueError, match=r"differ only in case.*'category'"):
        read(rows)
    assert read(rows, columns={"kind": "category"}).classes == ["AA", "Aa", "aa"]


def test_codes_that_are_mostly_digits_are_left_out(read):
    tickets = [f"QX {7 * n}" if n % 4 == 0 else 31000 + n * n for n in range(30)]
    rows = [[ticket, *row] for ticket, row in zip(tickets, ROWS, strict=True)]
    assert read([["ticket", *HEADER], *rows]).encoder.names == ["size", "colour"]


def test_many_categories_become_inputs_only_in_a_batch(read):
    rows = [[10_000 + n % 300, "ab"[n // 300 % 2]] for n in range(1200)]
    data = read([["zip", "kind"], *rows], columns={"zip": "category"}, val_share=0, test_share=0)
    assert data.splits["train"][0].nbytes <= 8 * 1200
    inputs, _ = next(iter(data.train_dataloader()))
    assert inputs.shape == (32, len(data.encoder.categories["zip"]))
    assert inputs.sum(1).tolist() == [1] * 32


def test_a_data_frame_gives_the_same_samples(read):
    (data := LabelledTable(pd.DataFrame(ROWS, columns=HEADER), "kind")).setup()
    torch.testing.assert_close(data.splits, read([HEADER, *ROWS]).splits)


def test_a_trained_learner_has_any_table_prepared_as_its_own(read, trainer, tmp_path):
    learner, run = TableLearner([16]), trainer(max_epochs=2)
    run.fit(learner, first := read([HEADER, *ROWS], epoch_size=320))
    run.save_checkpoint(tmp_path / "last.ckpt")
    restored = TableLearner.load_from_checkpoint(tmp_path / "last.ckpt", hidden=[16])
    larger = read([HEADER[::-1], *(["ab"[n > 0], "red", 29.5 + n / 9] for n in range(-3, 9))])
    trainer().test(restored, larger, verbose=False)
    assert larger.encoder.describe() == first.encoder.describe()
    assert larger.splits["test"][0][:, 0].min() > 1
    torch.testing.assert_close(restored.state_dict(), learner.state_dict())


def test_a_resumed_run_ends_like_an_unbroken_one(read, trainer, tmp_path):
    def fit(epochs, **options):
        torch.manual_seed(0)
        learner = TableLearner([8], scheduler=torch.optim.lr_scheduler.LinearLR)
        run = trainer(max_epochs=epochs)
        run.fit(learner, read([HEADER, *ROWS], batch_size=8), **options)
        run.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return learner.state_dict()

    fit(1)
    torch.testing.assert_close(fit(2, ckpt_path=tmp_path / "1.ckpt"), fit(2), rtol=0, atol=0)
