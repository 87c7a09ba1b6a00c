"""What a layer keeps to itself: its wiring from averages, and its internals from pickles."""

import copy
import pickle
import pickletools

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn

import torch_hebb as th
from tests.copies import PUBLIC, public


@pytest.mark.parametrize(
    "average", [{"avg_fn": get_ema_avg_fn(0.9)}, {"multi_avg_fn": get_ema_multi_avg_fn(0.9)}]
)
def test_weight_averaging_leaves_the_indices_of_a_sparse_layer_alone(average):
    layer = th.DilutedLinear(300, 20, dilution=0.5, sparse=True)
    averaged = AveragedModel(layer, use_buffers=True, **average)
    for _ in range(3):
        averaged.update_parameters(layer)
    assert averaged.module.mask.to_dense().equal(layer.mask.to_dense())


def model():
    rule = th.rules.chain(th.rules.NormalizedThreeFactor(), th.rules.SoftBounds(-5, 5))
    return th.Feedback(
        nn.Sequential(
            th.DilutedConv1d(4, 4, 1, dilution=0.2, activation=nn.ReLU()),
            nn.LayerNorm(3),
            th.DilutedRNN(3, 6, dilution=0.5, sparse=True, stateful=True),
            th.LastStep(),
            th.DilutedLinear(6, 2, activation=th.Choice()),
        ),
        rule=rule,
    )


def test_a_pickle_names_only_public_classes_and_holds_no_waiting_pass():
    network, x = model(), torch.rand(5, 4, 3)
    traces, optimizer = th.EligibilityTraces(network), th.LocalOptimizer(network)
    th.reinforce(network, network(x)[:, 0])
    network(x)
    traces.record()
    unbuilt = th.DilutedLinear(3, 2, dilution=0.5, device="meta")
    data = pickle.dumps((network, traces, optimizer, unbuilt), protocol=2)

    named = [name for op, name, _ in pickletools.genops(data) if op.name == "GLOBAL"]
    ours = {name.split()[1] for name in named if name.startswith(PUBLIC)}
    assert {"DilutedRNN", "Chain"} <= ours
    assert all(map(public, ours))
    with pytest.raises(RuntimeError, match="no activity"):
        th.reinforce(pickle.loads(data)[0], 1)


def test_a_copy_keeps_the_pass_that_waits_for_its_reward():
    network, x = model(), torch.rand(5, 4, 3)
    network(x), network(x)
    twin = copy.deepcopy(network)
    for each in network, twin:
        th.reinforce(each, 1)
    torch.testing.assert_close(twin.state_dict(), network.state_dict())


@pytest.mark.parametrize(
    "options", [{}, {"sparse": True}, {"noise": 0.1, "cost": torch.ones(1, 2)}]
)
def test_apply_change_leaves_the_callers_tensor_alone(options):
    layer = th.DilutedLinear(2, 1, **options)
    layer.apply_change(change := torch.full_like(layer.weight, 0.5))
    assert (change == 0.5).all()


@torch.inference_mode()
def test_a_layer_that_was_built_in_inference_mode_can_be_rewired_there():
    layer = th.DilutedLinear(8, 8, dilution=0.5)
    before = layer.mask.clone()
    th.rewire(layer, 0.2)
    assert not layer.mask.equal(before)
