"""The chain of migrations, the stamp of a pickle, and the former names of classes."""

import importlib
import pickle
import re
import sys
from dataclasses import dataclass

import pytest
import torch

import torch_hebb as th
from torch_hebb import _stored
from torch_hebb._stored import headers, names, steps


def noting(step):
    return lambda data: data | {"steps": [*data["steps"], step]}


@pytest.mark.parametrize(
    ("version", "expected"), [(None, [1, 3]), (1, [1, 3]), (2, [3]), (3, [3]), (4, [])]
)
def test_data_takes_the_steps_from_its_version_on(version, expected, monkeypatch):
    monkeypatch.setitem(steps.STEPS, "note", {3: noting(3), 1: noting(1)})
    assert _stored.migrate("note", {"steps": []}, version) == {"steps": expected}


def test_only_a_pickle_without_a_stamp_is_migrated(monkeypatch):
    monkeypatch.setitem(steps.STEPS, "RewardBaseline", {3: noting(3)})
    baseline = th.RewardBaseline()
    baseline.steps = []
    assert pickle.loads(pickle.dumps(baseline)).steps == []
    old = th.RewardBaseline.__new__(th.RewardBaseline)
    old.__setstate__(vars(baseline))
    assert old.steps == [3]


@dataclass(frozen=True)
class Agent(_stored.Pickled):
    """A user's class, whose name happens to have migrations."""

    rate: float


def test_a_users_class_takes_no_steps_of_its_namesake():
    old = Agent.__new__(Agent)
    old.__setstate__({"rate": 0.5})
    assert old == pickle.loads(pickle.dumps(old)) == Agent(0.5)


def test_a_pickle_from_a_newer_release_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_stored, "FORMAT_VERSION", 99)
        pickled = pickle.dumps(th.RewardBaseline())
    with pytest.raises(ValueError, match="pickled RewardBaseline has format version 99"):
        pickle.loads(pickled)


def test_a_header_cannot_claim_more_bytes_than_it_has():
    with pytest.raises(ValueError, match="damaged"):
        headers.unpack(torch.zeros(1, dtype=torch.uint8).expand(2**40))


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("rule", [None, th.rules.ErrorCorrecting()])
def test_a_pickled_causal_map_names_only_public_classes(rule, device):
    causal = th.CausalMap(2, rule=rule, device=device)
    pickled = pickle.dumps(causal, protocol=2)
    assert set(re.findall(rb"ctorch_hebb\S*\n(\w+)", pickled)) <= {b"CausalMap", b"ErrorCorrecting"}
    loaded = pickle.loads(pickled)
    assert (loaded.rule, loaded.weight.device.type) == (rule, device)
    assert list(loaded.state_dict()) == list(causal.state_dict())


@pytest.fixture
def changed(tmp_path, monkeypatch):
    """A module of the package that has lost two classes."""
    (tmp_path / "changed.py").write_text("KEPT = 1")
    monkeypatch.setattr(th, "__path__", [*th.__path__, str(tmp_path)])
    monkeypatch.setitem(names.CLASSES, "changed.Memory", "nn.recurrent.DilutedRecurrent")
    monkeypatch.setitem(names.CLASSES, "changed.Pair", names.RETIRED)
    yield importlib.import_module("torch_hebb.changed")
    del sys.modules["torch_hebb.changed"], th.changed


def test_a_class_that_moved_twice_is_found_under_its_first_name(changed):
    assert pickle.loads(b"ctorch_hebb.changed\nMemory\n.") is th.DilutedRecurrent
    assert names.current_path("torch_hebb.changed.Memory").endswith(
        "memory.recurrent.DilutedRecurrent"
    )
    assert changed.KEPT == 1
    assert not hasattr(changed, "Other")


@pytest.mark.usefixtures("changed")
def test_an_object_of_a_class_that_is_gone_keeps_its_fields_and_attributes():
    pair = pickle.loads(b"\x80\x02ctorch_hebb.changed\nPair\nK\x01K\x02\x86\x81}Vsize\nK\x03sb.")
    assert (type(pair).__name__, pair.arguments, pair.size) == ("Pair", (1, 2), 3)
