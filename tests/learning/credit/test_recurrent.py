"""Learning in time: the reordered sums against literal traces, and what they can learn."""

import copy
import itertools
import pickle
from dataclasses import dataclass
from typing import ClassVar

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence
from torch.testing import assert_close

import torch_hebb as th
from torch_hebb.data.tasks import MatchToSample

PLAIN = th.rules.ThreeFactor(rate=0.5)
LENGTHS = torch.tensor([7, 3, 5])


def layer(inputs=3, **options):
    settings = {"dilution": 0.4, "tau": (0.02, 0.2), "seed": 0, "dtype": torch.float64}
    return th.DilutedRNN(inputs, 8, **settings | options)


def read_out():
    return th.DilutedLinear(8, 2, activation=th.Choice(), seed=1, dtype=torch.float64)


def draw(*shape):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


def weights(rnn):
    return [each.weight_matrix().to_dense().clone() for each in rnn.projections]


def changes(rnn, before):
    return [now - then for now, then in zip(weights(rnn), before, strict=True)]


def literal_traces(rnn, x, credit, lengths):
    """Σ_t credit_i (1 − r_i²) e_ij, with e_ij ← (1 − α_i) e_ij + α_i x_j for [u, r, 1]."""
    alpha, total = (rnn.dt / rnn.tau)[:, None], 0
    for inputs, rates, heard, length in zip(x, copy.deepcopy(rnn)(x), credit, lengths, strict=True):
        trace, earlier = 0, torch.zeros_like(rnn.tau)
        for u, r, g in itertools.islice(zip(inputs, rates, heard, strict=True), length):
            trace = (1 - alpha) * trace + alpha * torch.cat([u, earlier, u.new_ones(1)])
            total, earlier = total + (g * (1 - r**2))[:, None] * trace, r
    return total.split([3, 8, 1], 1)


def teach(model, x, credit, **options):
    model(x, **options)
    model.set_credit(credit)
    th.modulate(model, 1)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("sparse", [False, True])
def test_rewards_along_the_way_change_the_weights_as_literal_traces_do(sparse, compiled):
    rnn, x, credit = layer(sparse=sparse), draw(3, 7, 3), draw(3, 7, 8)
    *sums, bias = literal_traces(rnn, x, credit, LENGTHS)
    before, bias_before = weights(rnn), rnn.bias
    with th.use_compiled(compiled):
        teach(th.Feedback(rnn, rule=PLAIN), x, credit, lengths=LENGTHS)
    rates = [0.5 / each.active_inputs[:, None] for each in rnn.projections]
    for each, change, total, rate in zip(
        rnn.projections, changes(rnn, before), sums, rates, strict=True
    ):
        assert_close(change, rate * total * each.mask.to_dense())
    assert_close(rnn.bias - bias_before, (sum(rates) * bias)[:, 0])


def test_without_recurrence_the_change_is_the_gradient_through_time():
    below = th.DilutedLinear(2, 3, activation=nn.Tanh(), active_inputs=1, seed=2).double()
    network = nn.Sequential(below, layer(gain=0), th.LastStep())
    twin, x, credit = copy.deepcopy(network).requires_grad_(), draw(3, 7, 2), draw(3, 8)
    (twin(x) * credit).sum().backward()
    model, rnn = th.Feedback(network, rule=PLAIN), network[1]
    rnn.input.feedback.copy_(rnn.input.weight)
    teach(model, x, credit)
    for name in "0", "1.input", "1.recurrent":
        now, then = network.get_submodule(name), twin.get_submodule(name)
        assert_close(now.weight - then.weight, 0.5 * then.weight.grad / now.active_inputs[:, None])


@dataclass(frozen=True)
class OwnRule(th.rules.Rule):
    rate: float = 0.3
    gated: ClassVar[bool] = True
    biased: ClassVar[bool] = True

    def factors(self, activity):
        post, pre = activity.post, activity.pre
        return [
            th.rules.Factors(post=1 + post, pre=pre.sign(), bias=0.5),
            th.rules.Factors(post=post, pre=pre, decay=post.square()),
        ]


@pytest.mark.parametrize("rule", [PLAIN, None, OwnRule()])
@pytest.mark.parametrize("sparse", [False, True])
def test_stepping_online_learns_what_the_whole_trial_does(sparse, rule):
    x, credit = draw(3, 7, 3), draw(3, 8)
    whole, stepped = (
        th.Feedback(
            nn.Sequential(layer(sparse=sparse, stateful=stateful), th.LastStep()), rule=rule
        )
        for stateful in (False, True)
    )
    for trial in x, x.flip(1):
        teach(whole, trial, credit)
        stepped[0].reset_state()
        stepped(trial[:, :3])
        stepped[0].step(trial[:, 3])
        stepped(trial[:, 4:5])
        teach(stepped, trial[:, 5:], credit)
    stepped[0].reset_state()
    assert_close(stepped.state_dict(), whole.state_dict())


@pytest.mark.parametrize("taught", [False, True])
def test_a_weight_multiplies_what_a_step_asks_for(taught):
    x, labels = draw(3, 7, 3), (draw(3, 7) > 0).long()

    def change(weight):
        model = th.Feedback(nn.Sequential(layer(), read_out()), rule=PLAIN)
        before, right = weights(model[0]), model(x, lengths=LENGTHS).argmax(-1) == labels
        if weight is not None:
            model.weigh(weight)
        if taught:
            model.teach(labels)
        th.reinforce(model, 1 if taught else right)
        return torch.cat(changes(model[0], before), 1)

    early = (torch.arange(7) < 3).expand(3, 7)
    assert change(early).any()
    assert_close(change(3.0 * early) / 3 + change(~early), change(None))
    assert not change(torch.zeros(3)).any()
    for wrong in torch.ones(4), -torch.ones(3), torch.ones(3) / 0:
        with pytest.raises(ValueError, match="weights must"):
            change(wrong)


def test_resetting_one_trial_clears_only_its_traces():
    rnn, x, credit = layer(stateful=True), draw(2, 4, 3), draw(2, 4, 8)
    credit[:, :3] = 0
    going_on = literal_traces(rnn, x[:1], credit[:1], [4])[0]
    restarted = literal_traces(rnn, x[1:, 3:], credit[1:, 3:], [1])[0]
    model, before = th.Feedback(rnn, rule=PLAIN), weights(rnn)
    model(x[:, :3])
    rnn.reset_state(torch.tensor([False, True]))
    teach(model, x[:, 3], credit[:, 3])
    rate = 0.5 / rnn.input.active_inputs[:, None]
    assert_close(changes(rnn, before)[0], rate * (going_on + restarted))


def test_stepping_keeps_no_more_as_time_passes():
    model = th.Feedback(nn.Sequential(layer(stateful=True), read_out()))

    def held_after(steps):
        for x in draw(steps, 1, 3):
            th.reinforce(model, model(x)[:, 0])
        return len(pickle.dumps(model))

    assert held_after(5) == pytest.approx(held_after(50), rel=0.02)


@pytest.mark.parametrize("wrapper", [th.Feedback, th.Perturbation])
def test_padding_and_packing_change_nothing(wrapper):
    x, learnt = draw(3, 12, 3), []
    packed = pack_padded_sequence(x, LENGTHS, batch_first=True, enforce_sorted=False)
    for given, options in (x, {"lengths": LENGTHS}), (x[:, :7], {"lengths": LENGTHS}), (packed, {}):
        model = wrapper(nn.Sequential(layer(), layer(8, seed=5), th.LastStep(), read_out()))
        before = weights(model[0])
        model(given, **options)
        th.reinforce(model, [1, 0, 1])
        learnt.append(model.state_dict())
        assert all(change.any() for change in changes(model[0], before))
    assert_close(learnt[1:], learnt[:2])


def test_the_mean_of_perturbation_is_aligned_feedback():
    x, found = draw(1, 7, 3).expand(400, 7, 3), []
    for wrapper in th.Feedback, th.Perturbation:
        model = wrapper(nn.Sequential(layer(), th.LastStep(), read_out()), rule=PLAIN)
        if wrapper is th.Feedback:
            model[2].feedback.copy_(model[2].weight)
        before = weights(model[0])
        model(x)
        model.teach(torch.zeros(400, dtype=torch.long))
        th.reinforce(model, 1)
        found.append(torch.cat(changes(model[0], before), 1))
    assert (found[0] - found[1]).norm() < 0.15 * found[0].norm()


RULES = [th.rules.Oja(0.1), th.rules.AntiOja(0.1), th.rules.EnergySaving(), th.rules.BCM()]


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
def test_any_rule_sees_what_a_feed_forward_layer_would(rule):
    rnn, x = layer(tau=0.01, gain=0, threshold=0, hebbian=rule), draw(3, 7, 3)
    twin = th.DilutedLinear(3, 8, activation=nn.Tanh(), hebbian=rule, dtype=torch.float64)
    twin.set_weights(rnn.input.weight)
    for each in rnn, twin:
        each(x)
        th.reinforce(each, [1, 0, 1])
    assert_close(rnn.input.weight, twin.weight)
    assert rnn.recurrent.weight.any()


@pytest.mark.parametrize("reward", [1, [1, 0, 1]])
@pytest.mark.parametrize("reduction", ["sum", "mean"])
def test_no_rule_learns_from_the_padding(reduction, reward):
    x, rule = draw(3, 12, 3), th.rules.EnergySaving()
    layers = [layer(hebbian=rule, reduction=reduction) for _ in range(2)]
    for rnn, steps in zip(layers, (7, 12), strict=True):
        rnn(x[:, :steps], LENGTHS)
        th.reinforce(rnn, reward)
    assert_close(*map(weights, layers))


@pytest.mark.parametrize("wrapped", [False, True])
def test_miconis_rule_by_hand(wrapped):
    rule = th.rules.Miconi(rate=2, limit=0.002, memory=0.3)
    rnn, x = layer(hebbian=rule, kick_rate=20, input_plastic=False), draw(1, 9, 3)
    model = th.Perturbation(nn.Sequential(rnn, th.LastStep(), read_out())) if wrapped else rnn
    rates, before = copy.deepcopy(rnn)(x)[0], weights(rnn)
    trace, mean = 0, rates[0].atanh()
    for earlier, potential in zip(rates, rates[1:].atanh(), strict=False):
        trace = trace + torch.outer(potential - mean, earlier) ** 3
        mean = 0.3 * mean + 0.7 * potential
    output = model(x)
    if wrapped:
        error = -(model[2].drive(rates[-1]).softmax(0) * output).sum()
        th.reinforce(model, 0)
    else:
        th.modulate(model, error := -0.4)
    expected = (2 * error * trace).clamp(-0.002, 0.002) * rnn.recurrent.mask
    assert 0 < (expected.abs() == 0.002).sum() < rnn.recurrent.mask.sum()
    assert_close(changes(rnn, before), [0 * before[0], expected])


def test_constraints_hold_and_a_frozen_layer_stays():
    plastic = draw(8, 8) > 0
    for rnn in layer(plastic=plastic, bounds=(-0.3, 0.3)), layer(plastic=False):
        model = th.Feedback(nn.Sequential(rnn, th.LastStep(), read_out()))
        before, bias = weights(rnn), rnn.bias
        for x in draw(10, 3, 5, 3):
            th.reinforce(model, model(x)[:, 0])
        inputs, recurrent = changes(rnn, before)
        assert not recurrent[~(plastic & rnn.recurrent.mask)].any()
        assert (
            inputs.any()
            == recurrent.any()
            == (rnn.bias != bias).any()
            == bool(rnn.recurrent.bounds)
        )
        assert rnn.recurrent.bounds is None or max(w.abs().max() for w in weights(rnn)) <= 0.3


def test_the_default_rules_without_a_wrapper_are_reported():
    rnn = layer()
    rnn(draw(1, 4, 3))
    with pytest.warns(UserWarning, match="wrap a DilutedRNN in th.Feedback"):
        th.reinforce(rnn, 1)


@pytest.mark.parametrize(
    ("wrapper", "plastic", "trials"),
    [(th.Feedback, True, 480), (th.Perturbation, True, 1280), (th.Feedback, False, 480)],
)
def test_non_match_to_sample_is_learnt_by_the_recurrent_layer(wrapper, plastic, trials):
    task, rnn = MatchToSample(), th.DilutedRNN(2, 100, dilution=0.5, plastic=plastic, seed=0)
    choice = th.DilutedLinear(100, 2, activation=th.Choice(), seed=0)
    model = wrapper(nn.Sequential(rnn, th.LastStep(), choice))
    rewards = []
    for batch in itertools.islice(task.batches(16, seed=0), trials // 16):
        rewards.append(model(batch.inputs, lengths=batch.lengths).argmax(1) == batch.labels)
        th.reinforce(model, rewards[-1])
    accuracy = torch.cat(rewards[-6:]).float().mean()
    assert accuracy > 0.9 if plastic else accuracy < 0.75


def test_dales_law_holds_while_the_network_learns():
    rnn = layer(excitatory=0.75, bounds=(None, torch.full((8, 8), 0.375)))
    model, before = th.Feedback(nn.Sequential(rnn, th.LastStep(), read_out())), weights(rnn)
    for x in draw(30, 3, 5, 3):
        th.reinforce(model, model(x)[:, 0])
    inputs, recurrent = weights(rnn)
    assert (recurrent * (2 * rnn.recurrent.excitatory - 1)).min() == 0
    assert recurrent.max() <= 0.375 < inputs.max()
    assert changes(rnn, before)[1].any()


@pytest.mark.parametrize("sparse", [False, True])
def test_traces_follow_their_synapses_through_rewiring(sparse):
    model, x = copy.deepcopy(th.Feedback(layer(sparse=sparse, stateful=True))), draw(2, 6, 3)
    rnn = model[0]

    def traces_and_mask():
        mask, values = (
            rnn.recurrent.mask.to_dense().clone(),
            rnn.last_record.earlier[1][0].values[:, 0],
        )
        existing = values if sparse else values[:, mask]
        return values.new_zeros(2, 8, 8).masked_scatter(mask, existing), mask

    model(x[:, :3])
    model(x[:, 3:5])
    before, old_mask = traces_and_mask()
    th.rewire(model, 0.3)
    after, mask = traces_and_mask()
    assert not mask.equal(old_mask)
    assert_close(after, before * mask)
    teach(model, x[:, 5], draw(2, 8))
