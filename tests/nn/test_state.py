"""State dicts restore a layer whole, or are refused before anything changes."""

import io
import json
from dataclasses import dataclass

import pytest
import torch

import torch_hebb as th
from tests.habituating import Habituating
from torch_hebb.rules import AntiHebbian, EnergySaving


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def with_header(layer, **changes):
    state = layer.state_dict()
    header = json.loads(bytes(state["_extra_state"].tolist())) | changes
    return state | {"_extra_state": torch.tensor(list(json.dumps(header).encode())).byte()}


@pytest.mark.parametrize("sparse", [False, True])
def test_masks_rules_traces_and_noise_come_back(sparse):
    layer = th.DilutedLinear(
        20, 9, dilution=0.5, plastic=torch.rand(9, 20) < 0.7, cost=torch.rand(9, 20) + 1,
        threshold=0.1, hebbian=Habituating(0.2), anti_hebbian=AntiHebbian(0.3, 0.4), noise=0.2,
        sparse=sparse,
    )  # fmt: skip
    x = torch.rand(4, 20)
    layer(x)
    th.reinforce(layer, 0.5)
    restored = th.DilutedLinear(20, 9, dilution=0.2, noise=0.2, sparse=sparse)
    restored.load_state_dict(through_a_file(layer.state_dict()))
    assert restored.rules == layer.rules
    for each in (layer, restored):
        each(x)
        th.reinforce(each, 0.5)
    torch.testing.assert_close(restored.state_dict(), layer.state_dict(), rtol=0, atol=0)


def test_a_partial_state_loads_without_strictness():
    layer, linear = th.DilutedLinear(3, 2), torch.nn.Linear(3, 2)
    layer.load_state_dict(linear.state_dict(), strict=False)
    assert torch.equal(layer.weight, linear.weight)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: with_header(th.DilutedLinear(3, 2), format=99), "version 99.*upgrade"),
        (lambda: th.DilutedLinear(4, 2).state_dict(), r"shape \(2, 4\).*shape \(2, 3\)"),
        (lambda: th.DilutedLinear(3, 2, sparse=True).state_dict(), "to_dense"),
        (lambda: th.DilutedLinear(3, 2).state_dict() | {"_extra_state": torch.ones(2)}, "damaged"),
    ],
)
def test_a_state_that_does_not_fit_changes_nothing(state, message):
    layer = th.DilutedLinear(3, 2)
    before = through_a_file(layer.state_dict())
    with pytest.raises((ValueError, RuntimeError), match=message):
        layer.load_state_dict(state())
    torch.testing.assert_close(layer.state_dict(), before)


@pytest.mark.parametrize(("name", "value"), [("columns", 3), ("columns", -1), ("row_pointers", 9)])
def test_sparse_indices_outside_the_layer_are_refused(name, value):
    state = th.DilutedLinear(3, 2, sparse=True).state_dict()
    state[name][1] = value
    with pytest.raises(ValueError, match=r"indices.*damaged"):
        th.DilutedLinear(3, 2, sparse=True).load_state_dict(state)


def test_an_unknown_rule_is_not_imported():
    layer = th.DilutedLinear(3, 2, hebbian=EnergySaving(0.25))
    rules = {"hebbian": {"name": "some.module.Rule", "arguments": {}}, "anti_hebbian": None}
    with pytest.warns(UserWarning, match="cannot be rebuilt"):
        layer.load_state_dict(with_header(layer, rules=rules))
    assert layer.rules == {"hebbian": EnergySaving(0.25), "anti_hebbian": None}


def test_a_stored_rule_is_told_from_its_namesakes():
    def define(module):
        return dataclass(frozen=True)(type("Namesake", (Habituating,), {"__module__": module}))

    _outdated, wanted, _foreign = define("notebook"), define("notebook"), define("elsewhere")
    restored = th.DilutedLinear(3, 2)
    restored.load_state_dict(th.DilutedLinear(3, 2, hebbian=wanted(0.2)).state_dict())
    assert restored.hebbian == wanted(0.2)
