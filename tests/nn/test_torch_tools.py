"""Pruning, parametrizations and edits of the mask."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune

import torch_hebb as th

CUES, WANTED = torch.eye(8), torch.arange(8) % 4
both_forms = pytest.mark.parametrize("sparse", [False, True])


def chooser(**options):
    return th.DilutedLinear(8, 4, **{"activation": th.KWinners(1), "seed": 0} | options)


def learns(layer):
    for _ in range(60):
        th.reinforce(layer, layer(CUES).argmax(1) == WANTED)
    return torch.equal(layer(CUES).argmax(1), WANTED)


def pruned(**options):
    layer = chooser(**options)
    return prune.custom_from_mask(layer, "weight", torch.arange(32).view(layer.weight.shape) != 1)


@both_forms
@pytest.mark.parametrize(
    "copied", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)).double()]
)
def test_a_pruned_layer_learns_and_the_synapse_stays_away(sparse, copied):
    layer = copied(pruned(sparse=sparse))
    assert layer.mask.to_dense().sum() == 31
    assert learns(layer)
    assert layer.weight_matrix().to_dense()[0, 1] == 0
    prune.remove(layer, "weight")
    layer.reset_parameters()
    assert learns(layer)
    assert not layer.mask.to_dense()[0, 1]
    assert layer.weight.numel() == (31 if sparse else 32)
    assert not prune.is_pruned(layer)


def test_pruning_is_the_same_as_building_with_that_mask():
    conv = th.DilutedConv2d(2, 4, 2, seed=0)
    prune.ln_structured(conv, "weight", amount=1, n=2, dim=0)
    prune.global_unstructured([(conv, "weight")], prune.L1Unstructured, amount=0.5)
    assert conv.mask.sum() == 12
    built, x = th.DilutedConv2d(2, 4, 2, mask=conv.mask), torch.rand(3, 2, 4, 4)
    built.weight.copy_(conv.weight)
    for layer in (conv, built):
        layer(x)
        th.reinforce(layer, 0.5)
    assert torch.equal(conv.weight, built.weight)


@both_forms
@pytest.mark.parametrize("assign", [False, True])
def test_states_pass_between_pruned_and_plain_layers(sparse, assign):
    layer, plain = pruned(sparse=sparse), chooser(sparse=sparse, seed=1)
    other = prune.random_unstructured(chooser(sparse=sparse, seed=2), "weight", 0.5)
    for twin in (plain, other):
        twin.load_state_dict(copy.deepcopy(layer.state_dict()), assign=assign)
        assert torch.equal(twin.weight, layer.weight)
        assert learns(twin)
        assert twin.weight_matrix().to_dense()[0, 1] == 0


def test_a_pruned_state_of_the_first_release_loads():
    state, layer = chooser().state_dict(), chooser(seed=1)
    state["weight_orig"], state["weight_mask"] = state.pop("weight"), 1 - torch.eye(4, 8)
    layer.load_state_dict(state)
    assert torch.equal(layer.weight, state["weight_orig"] * state["weight_mask"])
    assert torch.equal(layer.mask, state["weight_mask"].bool())


@both_forms
def test_a_pruned_layer_can_be_rewired_and_converted(sparse):
    layer = prune.l1_unstructured(chooser(dilution=0.3, sparse=sparse), "weight", 0.4)
    count = layer.mask.to_dense().sum()
    th.rewire(layer, 0.5)
    mask = layer.mask.to_dense().clone()
    layer(CUES)
    assert mask.sum() == count
    for twin in (layer, layer.to_dense(), layer.to_sparse()):
        assert torch.equal(twin.mask.to_dense(), mask)


def test_pruning_removes_the_feedback_synapse_too():
    layer = chooser(activation=th.Choice())
    th.Feedback(nn.Sequential(th.DilutedLinear(2, 8, activation=nn.ReLU()), layer))
    prune.random_unstructured(layer, "weight", 0.5)
    assert torch.equal(layer.feedback != 0, layer.mask)


@pytest.mark.filterwarnings("ignore:.*weight_norm` is deprecated")
@pytest.mark.parametrize(
    "derive",
    [
        parametrizations.weight_norm,
        parametrizations.spectral_norm,
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
        lambda layer: parametrize.register_parametrization(layer, "weight", nn.Softplus()),
    ],
)
def test_a_derived_weight_conducts_and_refuses_to_learn(derive):
    layer = derive(chooser(dilution=0.2))
    assert layer(CUES[0]).sum() == 1
    for change in (
        lambda: th.reinforce(layer, 0),
        lambda: th.rewire(layer, 0.5),
        lambda: layer.set_weights(torch.zeros(4, 8)),
        layer.reset_parameters,
    ):
        with pytest.raises(RuntimeError, match="computed from other tensors"):
            change()


EDITS = {
    "in place": lambda layer: layer.mask.fill_(True),
    "assigned": lambda layer: setattr(layer, "mask", torch.ones(4, 8, dtype=torch.bool)),
    "data": lambda layer: layer.mask.data.fill_(True),
    "numpy": lambda layer: layer.mask.numpy().fill(True),
    "loaded": lambda layer: layer.load_state_dict({"mask": chooser().mask}, strict=False),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("origin", ["built", "loaded", "pruned", "converted"])
def test_a_synapse_that_is_added_to_the_mask_learns(edit, origin):
    layer = chooser(dilution=0.8)
    if origin == "loaded":
        layer = chooser()
        layer.load_state_dict(chooser(dilution=0.8).state_dict())
    elif origin == "pruned":
        layer = prune.random_unstructured(chooser(), "weight", 0.8)
    elif origin == "converted":
        layer = layer.to_sparse().to_dense()
    layer(CUES)
    EDITS[edit](layer)
    assert learns(layer)
    assert layer.mask.all()
    assert layer.plastic.all()
    assert torch.equal(layer.active_inputs, chooser().active_inputs)


def test_what_the_user_has_fixed_stays_fixed():
    mask, plastic = torch.tensor([[1, 1, 0, 0, 0]]), torch.tensor([[1, 0, 0, 1, 1]])
    layer = th.DilutedLinear(5, 1, mask=mask, plastic=plastic)
    layer.mask[0, 1] = False
    layer(torch.ones(5))
    layer.mask.fill_(True)
    layer.plastic[0, 4] = False
    assert layer.state_dict()["plastic"].int().tolist() == [[1, 0, 0, 1, 0]]
    frozen = chooser(dilution=0.5, plastic=False)
    frozen.mask.fill_(True)
    assert not frozen.plastic.any()


def test_buffers_that_are_copied_together_are_taken_as_they_are():
    layer, source = (
        chooser(dilution=0.5),
        chooser(dilution=0.5, plastic=torch.rand(4, 8) < 0.5, seed=1),
    )
    for own, other in zip(layer.buffers(), source.buffers(), strict=True):
        own.copy_(other)
    assert torch.equal(layer.plastic, source.plastic)
