import copy
import gc
import io
import weakref
from unittest.mock import Mock

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

import torch_hebb as th
from torch_hebb.learning.credit import random_feedback
from torch_hebb.plasticity.signals import Signal
from torch_hebb.rules import ThreeFactor

both_forms = pytest.mark.parametrize("sparse", [False, True])


def matrix(layer, values):
    """Per-synapse values as ``(..., out, in)``, with zero for absent synapses."""
    if not layer.sparse:
        return values * layer.mask
    dense = values.new_zeros(*values.shape[:-1], *layer.shape)
    dense.flatten(-2)[..., layer.synapses.keys()] = values
    return dense


def diluted(sparse, **options):
    layer = th.DilutedLinear(12, 9, **{"dilution": 0.6, "seed": 0} | options)
    return layer.to_sparse() if sparse else layer


@both_forms
def test_the_weakest_plastic_synapse_moves_to_where_the_rule_asks_most(sparse):
    weights = torch.tensor([[0.5, -0.1, 0, 0], [0.01, 0, 0, -0.4]])
    rule, plastic = ThreeFactor(1e-6), weights.abs() > 0.05
    layer = th.DilutedLinear(4, 2, mask=weights != 0, plastic=plastic, hebbian=rule, sparse=sparse)
    layer.set_weights(weights)
    layer(torch.tensor([[9.0, 1, 2, 3]]))
    th.modulate(layer, torch.tensor([[1.0, -2]]))  # it asks for 2, 3, −2 and −4 in the empty slots
    assert th.rewire(layer, 1 / 3) == {"": 1}
    assert layer.mask.to_dense().int().tolist() == [[1, 0, 0, 0], [1, 0, 1, 1]]
    assert matrix(layer, layer.plastic).int().tolist() == [[1, 0, 0, 0], [0, 0, 1, 1]]
    weights[0, 1] = 0
    torch.testing.assert_close(matrix(layer, layer.weight), weights, atol=1e-4, rtol=0)


def test_demand_counts_only_in_the_direction_that_the_sign_allows():
    mask = torch.tensor([[True, False, False]])
    layer = th.DilutedLinear(3, 1, mask=mask, hebbian=ThreeFactor(), excitatory=[True, False, True])
    layer(torch.tensor([1.0, 5, 1]))
    th.modulate(layer, 1.0)
    th.rewire(layer, 1)
    assert layer.mask.tolist() == [[False, False, True]]


@pytest.mark.parametrize("grow", ["demand", "random"])
def test_both_forms_rewire_alike(grow):
    layers = diluted(False, excitatory=0.75), diluted(True, excitatory=0.75)
    for x in torch.rand(4, 5, 12):
        for layer in layers:
            layer(x)
            th.reinforce(layer, 0.3)
            th.rewire(layer, 0.25, grow=grow)
    assert torch.equal(layers[0].mask, layers[1].mask.to_dense())
    torch.testing.assert_close(layers[0].weight, matrix(layers[1], layers[1].weight))
    assert torch.equal(layers[0].active_inputs, layers[1].active_inputs)


@both_forms
@pytest.mark.parametrize("per_sample", [False, True])
def test_everything_that_is_kept_for_a_synapse_stays_with_it(sparse, per_sample):
    layer = diluted(sparse, cost=1 + torch.rand(9, 12), bounds=(None, 1 + torch.rand(9, 12)))
    layer.feedback = random_feedback(layer)
    layer.weight.requires_grad_()
    adam = torch.optim.Adam([layer.weight])
    traces = th.EligibilityTraces(layer, per_sample=per_sample)
    layer, adam, traces = copy.deepcopy((layer, adam, traces))  # copies must follow too
    layer.drive(torch.rand(3, 12)).sum().backward()
    adam.step()
    layer(torch.rand(3, 12))
    traces.record()

    def kept():
        zero = [layer.weight.detach(), layer.weight.grad, layer.feedback, *traces.buffers()]
        zero.append(adam.state[layer.weight]["exp_avg"])
        return [
            [matrix(layer, v) for v in each] for each in (zero, (layer.cost, layer.upper_bound))
        ]

    mask, before = layer.mask.to_dense().clone(), kept()
    th.rewire(layer, 0.5, optimizers=[adam])
    stay, new = mask & layer.mask.to_dense(), ~mask & layer.mask.to_dense()
    assert new.sum() == round(0.5 * int(mask.sum()))
    for old, now in zip(before[0], kept()[0], strict=True):
        assert torch.equal(now, old * stay)
    for old, now in zip(before[1], kept()[1], strict=True):
        assert torch.equal(now[stay], old[stay])
        assert (now[new] >= 1).all()


@both_forms
def test_a_collected_change_reaches_the_synapses_that_it_was_for(sparse):
    layer = diluted(sparse)
    traces, optimizer = th.EligibilityTraces(layer), th.LocalOptimizer(layer)
    layer(torch.rand(3, 12))
    traces.record()
    optimizer.collect(0, traces=traces)
    twin, held = copy.deepcopy((layer, traces))
    held.reinforce(0)
    mask = layer.mask.to_dense().clone()
    th.rewire(layer, 0.5)
    optimizer.step()
    expected = matrix(twin, twin.weight) * (mask & layer.mask.to_dense())
    torch.testing.assert_close(matrix(layer, layer.weight), expected)


@both_forms
def test_the_traces_of_a_running_trial_stay_with_their_synapses(sparse):
    rnn = th.DilutedRNN(2, 10, dilution=0.5, stateful=True, sparse=sparse, seed=0)
    model = th.Feedback(nn.Sequential(rnn, th.DilutedLinear(10, 2, activation=th.Choice())))
    for x in torch.rand(3, 4, 2):
        th.reinforce(model, model(x).argmax(1) == 0)
    layer, mask = rnn.recurrent, rnn.recurrent.mask.to_dense().clone()
    before = matrix(layer, rnn.last_record.earlier[1][0].values)
    th.rewire(model, 0.5)
    after = matrix(layer, rnn.last_record.earlier[1][0].values)
    assert torch.equal(after, before * (mask & layer.mask.to_dense()))


def test_costs_and_bounds_of_a_dense_layer_belong_to_the_slot():
    cost, lowest = 1 + torch.rand(9, 12), 0.1 + torch.rand(9, 12)
    layer = diluted(False, cost=cost, bounds=(lowest, None))
    new = ~layer.mask
    th.rewire(layer, 0.5)
    new &= layer.mask
    assert torch.equal(layer.cost, cost)
    assert torch.equal(layer.weight[new], lowest[new])


@both_forms
def test_the_rates_follow_the_wiring_unless_they_were_chosen(sparse):
    own, chosen = (diluted(sparse, dilution=0.9, active_inputs=count) for count in (None, 0.5))
    for layer in (own, chosen):
        layer(torch.ones(12))
        layer.update_for(
            Signal(torch.eye(9)[0], True, "anti_hebbian"), 1
        )  # which draws all growth to one neuron
        th.rewire(layer, 1)
    fresh = th.DilutedLinear(12, 9, mask=own.mask)
    assert torch.equal(own.active_inputs, fresh.active_inputs)
    assert own.active_inputs[0] > own.active_inputs[1]
    assert (chosen.active_inputs == 0.5).all()


@both_forms
def test_nothing_grows_on_the_diagonal_or_on_a_frozen_neuron(sparse):
    plastic = torch.ones(10, 10, dtype=torch.bool).index_fill_(0, torch.tensor(3), False)
    memory = th.DilutedRecurrent(10, dilution=0.5, plastic=plastic, sparse=sparse, seed=0)
    before = memory.mask.to_dense().clone()
    for _ in range(5):
        th.rewire(memory, 1)
        mask = memory.mask.to_dense()
        assert not mask.diagonal().any()
        assert torch.equal(mask[3], before[3])
        assert mask.sum() == before.sum()


def test_nothing_grows_where_plastic_rules_it_out():
    plastic = torch.rand(9, 12) < 0.7
    layer = diluted(False, plastic=plastic)
    before = layer.mask.clone()
    th.rewire(layer, 1)
    assert not torch.equal(layer.mask, before)
    assert torch.equal(layer.mask[~plastic], before[~plastic])


def test_new_fixed_feedback_synapses_are_not_silent():
    layers = th.DilutedLinear(3, 12, activation=nn.ReLU()), diluted(True, activation=th.Choice())
    th.rewire(th.Feedback(nn.Sequential(*layers), fixed=True), 0.5)
    assert layers[1].feedback.all()


@both_forms
def test_a_loaded_state_goes_on_as_the_original_does(sparse):
    layer, twin, file = diluted(sparse), diluted(sparse, seed=1), io.BytesIO()
    th.rewire(layer, 0.3)
    torch.save(layer.state_dict(), file)
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for each in (layer, twin):
        th.rewire(each, 0.3)
    torch.testing.assert_close(twin.state_dict(), layer.state_dict(), rtol=0, atol=0)


def test_the_sparse_form_builds_no_matrix_and_leaves_a_shared_mask_alone():
    class Sizes(TorchFunctionMode):
        largest = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and result.layout == torch.strided:
                self.largest = max(self.largest, result.numel())
            return result

    mask = th.functional.fixed_in_degree_mask(5000, 2, seed=0)
    layer, columns = (
        th.DilutedLinear(5000, 5000, mask=mask, sparse=True),
        mask.col_indices().clone(),
    )
    layer(torch.rand(2, 5000))
    th.reinforce(layer, 0)
    with Sizes() as sizes:
        assert th.rewire(layer, 0.1) == {"": 1000}
    assert sizes.largest < 100_000
    assert torch.equal(mask.col_indices(), columns)


def test_only_diluted_layers_that_learn_take_part():
    frozen, resting = diluted(False, plastic=False), diluted(False).eval()
    ruleless, full = diluted(False, hebbian=None, anti_hebbian=None), diluted(False, dilution=0)
    model = nn.ModuleList([frozen, resting, ruleless, full, diluted(False)])
    assert list(th.rewire(model, 0.1)) == ["4"]
    with pytest.warns(UserWarning, match="nothing is rewired"):
        th.rewire(full, 0.1)
    with pytest.raises(RuntimeError, match="eval"):
        th.rewire(resting, 0.1)


def test_a_refusal_changes_no_layer():
    signs = torch.rand(9, 12).round()
    model = nn.ModuleList([diluted(False), diluted(True, bounds=(signs - 1, signs))])
    before = copy.deepcopy(model.state_dict())
    for fraction, grow, message in [
        (1.5, None, "fraction"),
        (0.5, "best", "grow must be"),
        (0.5, "demand", "asked for nothing"),
        (0.5, None, "tightest"),
    ]:
        with pytest.raises((RuntimeError, ValueError), match=message):
            th.rewire(model, fraction, grow=grow)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_following_keeps_nothing_alive():
    layer = diluted(True)
    references = weakref.ref(layer), weakref.ref(th.EligibilityTraces(layer))
    del layer
    gc.collect()
    assert [each() for each in references] == [None, None]


@both_forms
def test_the_monitor_shows_turnover_degrees_and_balance(sparse):
    weights, writer = torch.tensor([[3.0, -1, 0, 0], [0.5, 0, 0.5, 0]]), Mock()
    signs = [True, False, True, True]
    layer = th.DilutedLinear(4, 2, mask=weights != 0, excitatory=signs, sparse=sparse, seed=0)
    layer.set_weights(weights)
    monitor = th.Monitor(layer, writer)
    th.rewire(layer, 0.5)
    monitor.step()
    scalars = {call.args[0]: call.args[1] for call in writer.add_scalar.call_args_list}
    assert scalars["wiring/layer/turnover"] == scalars["wiring/layer/dilution"] == 0.5
    assert (scalars["balance/layer/excitation"], scalars["balance/layer/inhibition"]) == (1.5, 0.5)
    assert scalars["energy/layer/per_step"] == 0
    histograms = {call.args[0]: call.kwargs for call in writer.add_histogram_raw.call_args_list}
    assert histograms["wiring/layer/in_degree"]["sum"] == 4


@pytest.mark.parametrize("wrapped", [False, True])
def test_growth_is_the_same_after_a_fast_update(wrapped):
    masks = []
    for fast in (True, False):
        layer = diluted(False, activation=th.Choice() if wrapped else None)
        model = th.Feedback(layer) if wrapped else layer
        for x in torch.rand(3, 1, 12, generator=torch.Generator().manual_seed(0)):
            model(x)
            if fast:
                th.reinforce(model, 0)
            else:
                optimizer = th.LocalOptimizer(model)
                optimizer.collect(0)
                optimizer.step()
        th.rewire(model, 0.05, grow="demand")
        masks.append(layer.mask)
    assert torch.equal(*masks)


def test_a_dense_layer_is_rewired_without_take_which_mps_lacks():
    called = set()

    class Calls(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            called.add(func.__name__)
            return func(*args, **(kwargs or {}))

    layer = th.DilutedLinear(20, 10, dilution=0.5, sparse=False, seed=0)
    with Calls():
        assert th.rewire(nn.Sequential(layer), 0.2)["0"] > 0
    assert "topk" in called
    assert "take" not in called
