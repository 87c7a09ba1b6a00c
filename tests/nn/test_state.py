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
    assert (restored.hebbian, restored.anti_hebbian) == (layer.hebbian, layer.anti_hebbian)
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
    assert (layer.hebbian, layer.anti_hebbian) == (EnergySaving(0.25), None)


def test_a_stored_rule_is_told_from_its_namesakes():
    def define(module):
        return dataclass(frozen=True)(type("Namesake", (Habituating,), {"__module__": module}))

    _outdated, wanted, _foreign = define("notebook"), define("notebook"), define("elsewhere")
    restored = th.DilutedLinear(3, 2)
    restored.load_state_dict(th.DilutedLinear(3, 2, hebbian=wanted(0.2)).state_dict())
    assert restored.hebbian == wanted(0.2)


def sparse_layer(**options):
    return th.DilutedLinear(8, 4, dilution=0.5, sparse=True, **{"seed": 0} | options)


def poked(tensor, value):
    tensor = tensor.clone()
    tensor.view(-1)[1] = value
    return tensor


DAMAGES = {
    "weight": [
        lambda x: poked(x, torch.nan),
        lambda x: poked(x.double(), 1e300),
        lambda x: x[1:],
        lambda x: x.cfloat(),
        lambda x: x.tolist(),
    ],
    "threshold": [lambda x: poked(x, torch.inf), lambda x: x[:1]],
    "active_inputs": [lambda x: poked(x, 0)],
    "cost": [lambda x: poked(x, -1), lambda x: x[1:]],
    "plastic": [lambda x: poked(x.float(), 0.5)],
    "columns": [lambda x: poked(x, 2**30), lambda x: poked(x, x[0]), lambda x: x[1:]],
    "row_pointers": [lambda x: poked(x, -(2**31)), lambda x: poked(x.long(), 2**32 + x[1].item())],
    "random_state": [lambda x: x.expand(2)],
    "hebbian_traces.level": [
        lambda x: poked(x, torch.nan),
        lambda x: x[1:],
        lambda x: x.expand(10**9, 4),
    ],
    "_extra_state": [lambda x: x[:1].expand(10**9), lambda x: poked(x, 0)],
}


@pytest.mark.parametrize("left_out", [None, "_extra_state", "random_state"])
@pytest.mark.parametrize("name", DAMAGES)
def test_a_damaged_entry_is_refused_before_any_other_is_copied(name, left_out):
    source = sparse_layer(seed=1, cost=torch.full((4, 8), 2.0), hebbian=th.rules.BCM())
    source(torch.ones(8))
    source.hebbian_update()
    layer = sparse_layer()
    before = through_a_file(layer.state_dict())
    for damage in DAMAGES[name]:
        state = {key: value for key, value in source.state_dict().items() if key != left_out}
        state[name] = damage(source.state_dict()[name])
        with pytest.raises((ValueError, RuntimeError), match=r"damaged|size mismatch|real, dense"):
            layer.load_state_dict(state, strict=False)
        torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_a_rule_with_bad_arguments_is_refused_before_the_weights_are_copied():
    layer, rule = th.DilutedLinear(3, 2), {"name": "EnergySaving", "arguments": {"rate": "fast"}}
    before = layer.weight.clone()
    state = with_header(th.DilutedLinear(3, 2), rules={"hebbian": rule, "anti_hebbian": None})
    with pytest.raises(ValueError, match=r"damaged.*rate"):
        layer.load_state_dict(state)
    assert torch.equal(layer.weight, before)


def test_indices_must_fit_those_that_a_partial_state_leaves_in_place():
    layer, other = sparse_layer(), th.DilutedLinear(8, 4, sparse=True)
    for name in "columns", "row_pointers":
        with pytest.raises((ValueError, RuntimeError)):
            layer.load_state_dict({name: other.state_dict()[name]}, strict=False)
    torch.testing.assert_close(layer.state_dict(), sparse_layer().state_dict())


def test_any_value_may_stand_at_an_absent_synapse():
    layer = th.DilutedLinear(8, 4, dilution=0.5)
    state = layer.state_dict() | {"weight": layer.weight.where(layer.mask, torch.nan)}
    layer.load_state_dict(state)
    assert layer.drive(torch.ones(8)).isfinite().all()


@pytest.mark.parametrize("route", ["to_empty", "assign"])
def test_a_partial_state_completes_a_layer_from_the_meta_device(route):
    options = {"dilution": 0.5, "threshold": 0.3, "seed": 0}
    layer, expected = (
        th.DilutedLinear(8, 4, device="meta", **options),
        th.DilutedLinear(8, 4, **options),
    )
    if route == "to_empty":
        layer.to_empty(device="cpu")
    state = {"weight": 2 * expected.weight}
    for each in layer, expected:
        each.load_state_dict(state, strict=False, assign=route == "assign")
    torch.testing.assert_close(layer.state_dict(), expected.state_dict(), rtol=0, atol=0)


def test_assigned_tensors_share_no_memory():
    layer, state = sparse_layer(), sparse_layer().state_dict()
    state["threshold"] = state["active_inputs"]
    state["weight"] = torch.ones(()).expand_as(state["weight"])
    layer.load_state_dict(state, assign=True)
    layer.threshold.zero_()
    layer.weight[0] = 5
    assert (layer.active_inputs > 0).all()
    assert layer.weight[1] == 1


def test_a_state_from_before_a_wrapper_loads_under_it_and_back():
    def wrapped(seed):
        layers = [th.DilutedLinear(6, 6, seed=seed), th.DilutedLinear(6, 3, activation=th.Choice())]
        return th.Feedback(torch.nn.Sequential(*layers))

    model, bare = wrapped(0), th.DilutedLinear(6, 3, activation=th.Choice())
    feedback = model[1].feedback.clone()
    model[1].load_state_dict(bare.state_dict())
    assert torch.equal(model[1].feedback, feedback)
    assert torch.equal(model[1].weight, bare.weight)

    model = wrapped(1)
    th.reinforce(model, model(torch.rand(8, 6)).argmax(1) == 0)
    for layer in bare, wrapped(2)[1]:
        layer.load_state_dict(through_a_file(model[1].state_dict()))
        torch.testing.assert_close(layer.state_dict(), model[1].state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("sparse", [False, True])
def test_weights_that_break_a_layers_signs_are_refused(sparse):
    layer = th.DilutedLinear(8, 4, dilution=0.5, excitatory=0.5, sparse=sparse)
    before, free = through_a_file(layer.state_dict()), th.DilutedLinear(8, 4, sparse=sparse)
    with pytest.raises(ValueError, match="Dale's law"):
        layer.load_state_dict(free.state_dict())
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)
    free.load_state_dict(before)
    assert torch.equal(free.excitatory, layer.excitatory)


def test_a_state_with_nothing_for_a_meta_layer_leaves_it_ready_to_be_built():
    layer = th.DilutedLinear(8, 4, dilution=0.5, seed=0, device="meta")
    layer.load_state_dict({}, strict=False)
    layer.to_empty(device="cpu").reset_parameters()
    assert torch.equal(layer.mask, th.DilutedLinear(8, 4, dilution=0.5, seed=0).mask)
