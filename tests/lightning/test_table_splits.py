"""No row that is tested has been learnt, or belongs with one that has."""

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets

from torch_hebb.data.labelled.encoder import TableEncoder
from torch_hebb.lightning import LabelledTable


def visits(patients=40, each=4, noise=0.1):
    """Rows that resemble each other for each patient. The first column identifies the row."""
    rng = np.random.default_rng(0)
    traits = np.repeat(rng.normal(size=(patients, 3)), each, axis=0)
    frame = pd.DataFrame(traits + noise * rng.normal(size=traits.shape), columns=[*"abc"]).round(4)
    frame.insert(0, "mark", rng.permutation(len(frame)) + 0.5)
    return frame.assign(kind=np.repeat(rng.choice(["ill", "well"], patients), each))


def prepared(table, encoder=None, **options):
    data = LabelledTable(table, "kind", **options)
    if encoder is not None:
        data.use(TableEncoder(**encoder))
    data.setup()
    return data


def marks(data, part):
    mean, spread, _ = data.encoder.scales["mark"]
    return {round(x * spread + mean, 1) for x in data.splits[part][0][:, 0].tolist()}


PATIENT = np.arange(160) // 4
NAMES = np.array([f"{a}{b}n" for a in "BDFGJKLM" for b in "aeiou"])[PATIENT]
SUBJECTS = {
    "patient_id": [f"P{n:03}" for n in PATIENT],
    "Subject": PATIENT,
    "mouse": PATIENT // 8,
    "recordId": 7 * PATIENT,
    "Hund": [f"{name} {n}" for name, n in zip(NAMES, PATIENT, strict=True)],
    "height": 150 + PATIENT * 1.25,
}


@pytest.mark.parametrize("name", SUBJECTS)
def test_the_rows_of_a_subject_stay_together(name):
    frame = visits().assign(**{name: SUBJECTS[name]}).sample(frac=1, random_state=0)
    data = prepared(frame.reset_index(drop=True))
    parts = [{*frame[name][frame.mark.isin(marks(data, part))]} for part in data.splits]
    assert all(parts)
    assert sum(map(len, parts)) == frame[name].nunique()
    assert (name in data.encoder.names) == (name == "height")


@pytest.mark.filterwarnings("ignore:no training row has")
def test_by_settles_what_may_be_a_subject_or_a_category():
    frame = visits(noise=100).assign(town=NAMES)
    with pytest.raises(ValueError, match=r"40 values of 'town' has a single label.*set by"):
        prepared(frame)
    assert "town" in prepared(frame, by=False).encoder.names
    data = prepared(frame, by="Town")
    assert {*frame[frame.mark.isin(marks(data, "test"))].town.value_counts()} == {4}
    with pytest.raises(ValueError, match="too few subjects"):
        prepared(frame.assign(patient_id=frame.kind == "ill"))


def test_copies_stay_together_and_rows_that_agree_by_chance_do_not():
    data = prepared(pd.concat([visits(each=1)] * 3, ignore_index=True))
    assert sum(len(marks(data, part)) for part in data.splits) == 40
    bits = pd.DataFrame(np.arange(320)[:, None] >> np.arange(4) & 1, columns=[*"abcd"])
    data = prepared(bits.assign(kind=bits.sum(axis=1) % 2))
    assert len(data.splits["train"][0].unique(dim=0)) == 16


@pytest.mark.parametrize("load", ["iris", "wine", "breast_cancer", "digits"])
def test_ordinary_tables_have_no_subjects(load):
    frame = getattr(datasets, f"load_{load}")(as_frame=True).frame.rename(
        columns={"target": "kind"}
    )
    data = prepared(frame)
    assert (data.encoder.split["by"], data.encoder.markers) == ([], {})
    assert len(data.splits["test"][1]) == pytest.approx(len(frame) / 5, abs=3)


CHANGES = {
    "sorted": lambda frame: frame.sort_values("a"),
    "cut": lambda frame: frame[20:],
    "edited": lambda frame: frame.assign(b=frame.b + (frame.index % 4 == 0)),
    "extended": lambda frame: pd.concat([frame[:30].assign(mark=frame.mark + 500), frame]),
    "rearranged": lambda frame: frame[["kind", *"cba", "mark"]].assign(note="x")[::-1],
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_table_keeps_its_split(tmp_path, change):
    frame, path = visits(160, 1), tmp_path / "rows.csv"
    frame.to_csv(path, index=False)
    first = prepared(path)
    (changed := CHANGES[change](frame)).to_csv(path, index=False)
    later = prepared(path, first.encoder.describe(), split_seed=1)
    untouched = {*changed.merge(frame).mark}
    for part in ("val", "test"):
        assert marks(later, part) == marks(first, part) & untouched


def test_a_table_that_cannot_be_recognized_is_refused_and_another_one_is_split(tmp_path):
    frame, path = visits(160, 1), tmp_path / "rows.csv"
    frame.to_csv(path, index=False)
    encoder = prepared(path).encoder.describe()
    frame.round(1).to_csv(path, index=False)
    with pytest.raises(ValueError, match="changed since training"):
        prepared(path, encoder)
    assert len(marks(prepared(path.rename(tmp_path / "other.csv"), encoder), "test")) == 32


def test_an_encoder_without_a_record_splits_by_position():
    frame = visits()
    first = prepared(frame)
    bare = first.encoder.describe() | {"split": None}
    bare["header"] = ["patient", *bare["header"]]
    assert marks(prepared(frame.assign(patient=PATIENT), bare), "test") == marks(first, "test")
    with pytest.raises(ValueError, match="changed since training"):
        prepared(frame.sort_values("a"), bare)


def test_an_encoder_that_format_3_pickled_reads_rows():
    encoder, added = TableEncoder.__new__(TableEncoder), ("markers", "missing", "decimal", "split")
    attributes = vars(prepared(frame := visits()).encoder)
    encoder.__setstate__({name: value for name, value in attributes.items() if name not in added})
    assert encoder.read(frame).tolist() == frame.drop(columns="kind").to_numpy().tolist()


def test_the_record_of_a_split_stays_readable():
    frame = pd.DataFrame({"x": [0.1, 2, 3, None], "y": [*"pqpq"], "kind": [*"aabb"]})
    record = prepared(frame, val_share=0).encoder.split
    assert (record["train"], record["test"]) == (
        "FIVXC8qGaK6o1FzC1rv2vQ==",
        "UT6mjMKt2SKc1ORok5FBsw==",
    )
