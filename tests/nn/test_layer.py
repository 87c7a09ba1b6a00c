"""What every layer promises about its synapses, its activity and bad input."""

import copy
import math
from dataclasses import dataclass

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.rules import AntiHebbian, EnergySaving, Factors, Rule


def test_dilution_is_the_fraction_that_is_absent():
    layer = th.DilutedLinear(300, 200, dilution=0.8)
    assert layer.mask.float().mean() == pytest.approx(0.2, abs=0.01)
    assert torch.equal(layer.weight != 0, layer.mask)
    assert not layer.weight.requires_grad


def test_a_recurrent_layer_has_no_self_connections_unless_asked():
    layer = th.DilutedRecurrent(6, activation=th.Sign())
    layer(torch.ones(6))
    layer.hebbian_update()
    assert torch.equal(layer.weight != 0, ~torch.eye(6, dtype=torch.bool))
    assert th.DilutedRecurrent(6, self_connections=True).mask.all()


def test_a_neuron_fires_only_above_its_own_threshold():
    layer = th.DilutedLinear(1, 3, threshold=torch.tensor([0.5, 1.0, 1.5]))
    layer.weight.fill_(1)
    assert layer(torch.ones(1)).tolist() == [1, 0, 0]


def test_the_layer_keeps_its_own_copy_of_a_mask():
    mask = torch.ones(2, 3, dtype=torch.bool)
    layer = th.DilutedLinear(3, 2, mask=mask, plastic=False)
    assert mask.all()
    mask.zero_()
    assert layer.mask.all()


def test_pruning_through_the_mask_holds_for_conduction_and_learning():
    layer = th.DilutedLinear(4, 2, activation=nn.Identity())
    layer.mask[0] = False
    assert layer(torch.ones(4))[0] == 0
    layer.hebbian_update()
    assert not layer.weight[0].any()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("form", [torch.Tensor.bool, torch.Tensor.to_sparse, torch.Tensor.numpy])
def test_plastic_may_be_set_later_in_any_form_that_the_constructor_takes(form, sparse):
    layer = th.DilutedLinear(3, 2, sparse=sparse)
    layer.plastic, before = form(torch.eye(2, 3)), layer.weight.clone()
    layer(torch.ones(2, 3))
    th.reinforce(layer, 0)
    assert (layer.weight != before).view(2, 3).tolist() == torch.eye(2, 3).tolist()
    with pytest.raises(ValueError, match="plastic must have the weight's shape"):
        layer.plastic = torch.ones(3, dtype=torch.bool)


def test_the_seed_decides_everything_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, second, other = (th.DilutedLinear(30, 20, dilution=0.5, seed=s) for s in (1, 1, 2))
    assert torch.equal(first.weight, second.weight)
    assert not torch.equal(first.mask, other.mask)
    assert torch.equal(torch.get_rng_state(), state)


def test_without_a_seed_the_global_generator_decides():
    first, second = th.DilutedLinear(30, 20), th.DilutedLinear(30, 20)
    torch.manual_seed(0)
    assert torch.equal(th.DilutedLinear(30, 20).weight, first.weight)
    assert not torch.equal(first.weight, second.weight)


def test_noise_is_proportional_and_new_for_each_synapse_and_step():
    rule = AntiHebbian(rate=2.0, activity=0.5)
    layer = th.DilutedLinear(200, 100, anti_hebbian=rule, active_inputs=1, noise=0.1)
    x = torch.arange(200) % 2
    changes = []
    for _ in range(2):
        layer.weight.zero_()
        layer(x)
        layer.anti_hebbian_update()
        assert not layer.weight[:, ::2].any()
        changes.append(layer.weight[:, 1::2].flatten().clone())
    assert changes[0].mean() == pytest.approx(1, abs=0.005)
    assert changes[0].std() == pytest.approx(0.1, abs=0.005)
    assert torch.corrcoef(torch.stack(changes))[0, 1].abs() < 0.05


def test_bounds_hold_plastic_weights_and_spare_the_others():
    plastic = torch.tensor([[True, True, False, True]])
    mask = torch.tensor([[True, True, True, False]])
    layer = th.DilutedLinear(4, 1, mask=mask, plastic=plastic, bounds=(0.25, 0.5))
    layer.weight[0, 2] = 9
    layer.impose(torch.tensor([100, -100, 0, 1]), torch.ones(1))
    layer.anti_hebbian_update()
    assert layer.weight.tolist() == [[0.25, 0.5, 9, 0]]


def test_the_reward_may_come_after_the_caller_has_reused_its_tensors():
    layer = th.DilutedLinear(6, 4)
    twin, x = copy.deepcopy(layer), torch.rand(3, 6)
    twin(x)
    layer(x).fill_(1)
    x.zero_()
    layer.eval()(torch.rand(5, 6))
    for each in (layer.train(), twin):
        th.reinforce(each, [1, 0, 1])
    assert torch.equal(layer.weight, twin.weight)


@pytest.mark.parametrize("dtype", [torch.bool, torch.int8, torch.uint8, torch.int64, torch.float64])
def test_any_input_type_learns_like_float(dtype):
    layer = th.DilutedLinear(400, 3)
    twin, x = copy.deepcopy(layer), torch.rand(2, 400) < 0.9
    assert torch.equal(layer(x.to(dtype)), twin(x.float()))
    layer.hebbian_update()
    twin.hebbian_update()
    assert torch.equal(layer.weight, twin.weight)


@pytest.mark.parametrize("reduction", ["sum", "mean"])
def test_an_empty_batch_changes_nothing(reduction):
    layer = th.DilutedLinear(5, 3, activation=th.KWinners(2), reduction=reduction, noise=0.1)
    before = layer.weight.clone()
    assert layer(torch.empty(0, 5)).shape == (0, 3)
    layer.hebbian_update()
    th.reinforce(layer, torch.empty(0))
    assert torch.equal(layer.weight, before)


def test_a_rule_with_decay_and_two_terms():
    @dataclass(frozen=True)
    class TwoTerms(Rule):
        rate: float = 0.5

        def factors(self, activity):
            ones = torch.ones_like(activity.pre)
            return [Factors(activity.post, activity.pre, decay=0.5), Factors(-activity.post, ones)]

    layer = th.DilutedLinear(2, 1, hebbian=TwoTerms(), active_inputs=1)
    layer.weight.copy_(torch.tensor([[4.0, 8.0]]))
    layer(torch.tensor([3.0, 0.0]))
    layer.hebbian_update()
    assert layer.weight.tolist() == [[4 + 0.5 * (3 - 2 - 1), 8 + 0.5 * (0 - 4 - 1)]]


def test_a_rule_that_swaps_its_factors_is_told_so():
    class Swapped(Rule):
        def factors(self, activity):
            return Factors(post=activity.pre, pre=activity.post)

    layer = th.DilutedLinear(3, 2, hebbian=Swapped())
    layer(torch.ones(3))
    with pytest.raises(ValueError, match=r"Swapped.factors must give post the shape \(1, 2\)"):
        layer.hebbian_update()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dilution": 1.0}, r"dilution.*\[0, 1\)"),
        ({"dilution": -0.1}, "dilution"),
        ({"dilution": math.nan}, "dilution"),
        ({"dilution": 0.5, "mask": torch.ones(2, 3)}, "either dilution or mask"),
        ({"mask": torch.ones(3, 2)}, r"mask.*\(2, 3\)"),
        ({"mask": torch.full((2, 3), 0.5)}, "mask.*0 and 1"),
        ({"cost": torch.zeros(2, 3)}, "cost must be positive"),
        ({"threshold": torch.zeros(3)}, "threshold.*2 neurons"),
        ({"threshold": math.inf}, "threshold must be finite"),
        ({"activation": th.KWinners(3)}, "k must be at most"),
        ({"activation": torch.tanh}, "nn.Module"),
        ({"hebbian": EnergySaving}, "hebbian must be a rule"),
        ({"active_inputs": 0}, "active_inputs must be positive"),
        ({"noise": -1}, "noise"),
        ({"bounds": (1, 0)}, "bounds"),
        ({"reduction": "max"}, "reduction"),
        ({"dtype": torch.int32}, "floating-point"),
    ],
)
def test_impossible_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        th.DilutedLinear(3, 2, **arguments)


@pytest.mark.parametrize("k", [0, -1, 1.5, True])
def test_impossible_winners(k):
    with pytest.raises(ValueError, match="k must be a whole number"):
        th.KWinners(k)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (torch.ones(3, 2), r"\(\.\.\., 3\), got \(3, 2\)"),
        (torch.tensor(1.0), r"\(\.\.\., 3\)"),
        (torch.tensor([0, math.nan, 1]), "NaN or infinity in 1 of 3"),
        (torch.tensor([math.inf, -math.inf, 1]), "NaN or infinity in 2 of 3"),
        ([1, 0, 1], "real tensor"),
    ],
)
def test_bad_input_is_named(x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        th.DilutedLinear(3, 2)(x)


@pytest.mark.parametrize("update", ["hebbian_update", "anti_hebbian_update"])
def test_an_update_needs_activity_and_training_mode(update):
    layer = th.DilutedLinear(3, 2)
    with pytest.raises(RuntimeError, match="no activity"):
        getattr(layer, update)()
    layer(torch.ones(3))
    with pytest.raises(RuntimeError, match="eval"):
        getattr(layer.eval(), update)()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_divergence_names_the_rate_and_leaves_finite_weights(dtype):
    layer = th.DilutedLinear(20, 5, hebbian=EnergySaving(rate=7.5), dtype=dtype)

    def train():
        for _ in range(1000):
            layer(torch.ones(20))
            layer.hebbian_update()

    with pytest.raises(th.DivergenceError, match=r"rate=7\.5"):
        train()
    assert layer.weight.isfinite().all()


def test_a_wrapped_layer_refuses_an_update_without_its_credit():
    layer = th.DilutedLinear(3, 2, activation=th.Choice())
    th.Feedback(layer)(torch.ones(3))
    for update in (layer.hebbian_update, layer.anti_hebbian_update):
        with pytest.raises(RuntimeError, match="pass that wrapper"):
            update()
