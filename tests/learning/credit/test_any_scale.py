"""One rate at any batch size, depth and unit, and a word on every slip that would give chance."""

import copy
import warnings

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.rules import EnergySaving, NormalizedThreeFactor


def layer(inputs, outputs, activation=None, **options):
    return th.DilutedLinear(inputs, outputs, activation=activation or nn.ReLU(), **options)


def stack(depth=1, width=16, last=None, outputs=4):
    hidden = [layer(width if k else 8, width, seed=k) for k in range(depth)]
    return nn.Sequential(*hidden, layer(width, outputs, last or th.Choice(), seed=99))


def train(model, updates=1, batch=32):
    for x in torch.randn(updates, batch, 8):
        th.reinforce(model, model(x).argmax(1) == x[:, :4].argmax(1))
    return model


def accuracy(model):
    x = torch.randn(500, 8)
    return (model.eval()(x).argmax(1) == x[:, :4].argmax(1)).float().mean()


def step_length(model, batch):
    before = model[0].weight.clone()
    return (train(model, 1, batch)[0].weight - before).norm(dim=1).median().item()


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("depth", "share"), [(2, 1.0), (5, 0.5), (11, 0.25)])
@pytest.mark.parametrize("batch", [200, 5000])
def test_a_step_saturates_with_the_batch_and_is_shared_among_deep_layers(
    batch, depth, share, compiled
):
    model = th.Feedback(stack(depth), rule=NormalizedThreeFactor(decay=0))
    with th.use_compiled(compiled):
        assert step_length(model, batch) == pytest.approx(0.02 * 3**0.5 * share, rel=0.1)


def test_sixteen_hidden_layers_learn():
    assert accuracy(train(th.Feedback(stack(16, 48)), 200, 64)) > 0.7


@pytest.mark.parametrize("teacher", [True, False])
def test_regression_does_not_depend_on_the_unit_or_the_origin_of_the_target(teacher):
    x, scores = torch.randn(2000, 8), []
    for unit, origin in (1e-3, 0), (1, 0), (1e4, 0), (10, 300):
        model, y = th.Feedback(stack(1, 32, nn.Identity(), 1)), origin + unit * x[:, :1].abs()
        for rows in torch.arange(120 * 32).remainder(1500).view(-1, 32):
            output = model(x[rows])
            model.teach(y[rows]) if teacher else model.set_credit(torch.ones(32, 1))
            th.modulate(model, 1 if teacher else (y[rows] - output)[:, 0])
        scores.append(1 - ((model.eval()(x) - y)[1500:].square().mean() / y.var()).item())
    assert min(scores) > 0.93
    far_off = scores[:1] + scores[2:]  # these read-outs are reset, and so start alike
    assert max(far_off) - min(far_off) < 1e-3


def test_a_read_out_that_predicts_its_target_already_is_not_reset():
    model, x = th.Feedback(stack(1, 16, nn.Identity(), 1)), torch.randn(32, 8)
    model[1].weight.mul_(1e3)
    before = model(x)
    model.teach(before + 10 * torch.randn(32, 1))
    th.reinforce(model, 1)
    assert (model(x) - before).std() < 0.05 * before.std()


def reward_at_once(model, right):
    th.reinforce(model, right)


def reward_by_optimizer(model, right):
    (optimizer := th.LocalOptimizer(model)).collect(right)
    optimizer.step()


def reward_by_traces(model, right):
    (traces := th.EligibilityTraces(model, 0.5, per_sample=True)).record()
    traces.reinforce(right)


@pytest.mark.parametrize("reward", [reward_at_once, reward_by_optimizer, reward_by_traces])
@pytest.mark.parametrize("scheme", [th.Feedback, th.LocalHeads, th.Perturbation])
@pytest.mark.parametrize("apart", [False, True])
def test_a_choice_that_large_inputs_saturate_shrinks_once(reward, scheme, apart):
    network = stack(last=nn.Identity()).append(th.Choice()) if apart else stack()
    model, x = scheme(network, rule=NormalizedThreeFactor(1e-7, decay=0)), 15 * torch.randn(32, 8)
    spread = model[1].drive(model[0](x)).var(1, correction=0).mean().sqrt()
    expected = model[1].weight / spread
    assert spread > 5
    for size in 1, 5:
        reward(model, model(size * x).argmax(1) == 0)
        torch.testing.assert_close(model[1].weight, expected)
    assert not any("excess" in name for name in model.state_dict())


def test_a_shrinking_that_waits_in_a_trace_is_saved():
    pairs = [(k := th.Feedback(stack()), th.EligibilityTraces(k, 0.5)) for _ in range(2)]
    (model, traces), (twin, resumed) = pairs
    model(15 * torch.randn(1, 8))
    traces.record()
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(traces.state_dict())
    before = model[1].weight.norm()
    traces.modulate(1.0), resumed.modulate(1.0)
    assert model[1].weight.norm() < before / 2
    torch.testing.assert_close(twin[1].weight, model[1].weight)


@pytest.mark.parametrize("case", ["set by hand", "pretrained", "no step", "no rate"])
def test_a_sure_choice_is_otherwise_left_as_it_is(case):
    rule = NormalizedThreeFactor(0 if case == "no rate" else 1e-7, decay=0)
    model, x = th.Feedback(stack(), rule=rule), 15 * torch.randn(32, 8)
    if case == "set by hand":
        model[1].weight.mul_(15), x.div_(15)
    model[1].pretrained, before = case == "pretrained", model[1].weight.clone()
    th.reinforce(model, model(x).argmax(1) == 0, scale=float(case != "no step"))
    torch.testing.assert_close(model[1].weight, before)


def test_a_choice_learns_from_spike_counts():
    rates = 30 + 3 * torch.randn(10, 200)  # of 200 neurons, for each of 10 classes
    model = th.Feedback(layer(200, 10, th.Choice()))
    for labels in torch.randint(10, (80, 32)):
        with warnings.catch_warnings(action="ignore"):  # about the size of the first input
            th.reinforce(model, model(torch.poisson(rates[labels])).argmax(1) == labels)
    assert (model.eval()(torch.poisson(rates[labels])).argmax(1) == labels).float().mean() > 0.9


def test_a_network_that_is_meant_for_a_wrapper_says_so_without_one():
    with pytest.warns(UserWarning, match="wrap the network in th.Feedback"):
        train(stack())
    (plain := stack()).load_state_dict(train(th.Feedback(stack())).state_dict())
    with pytest.raises(RuntimeError, match="wrap the network"):
        train(plain)


def test_a_pass_layer_by_layer_is_not_taken_for_the_wrappers():
    model = train(th.Feedback(stack()))
    model[1](model[0](torch.randn(32, 8)))
    with pytest.raises(RuntimeError, match="one by one"):
        th.reinforce(model, 1)


@pytest.mark.parametrize(
    ("words", "slip"),
    [
        ("EnergySaving", lambda: th.Feedback(layer(8, 4, hebbian=EnergySaving(0.29)))),
        ("nn.Identity", lambda: th.Feedback(nn.Sequential(th.DilutedLinear(8, 4), nn.ReLU()))),
        ("standardize", lambda: th.Feedback(stack())(255 * torch.rand(4, 8))),
        ("standardize", lambda: th.Feedback(stack())(1e-3 * torch.rand(4, 8))),
        ("two neurons", lambda: th.Feedback(stack(outputs=1))(torch.rand(4, 8))),
    ],
)
def test_a_slip_is_named(words, slip):
    with pytest.warns(UserWarning, match=words):
        slip()


def test_a_rule_that_is_given_later_reaches_the_layers_that_have_none_of_their_own():
    network, own, slow = stack(2), NormalizedThreeFactor(0.5), NormalizedThreeFactor(0.001)
    network[1].hebbian = own
    model = train(th.Feedback(network))
    model.rule = slow
    assert [model.rules_of(each).hebbian for each in model] == [slow, own, slow]
    other = th.Feedback(network, rule=own)
    assert [other.rules_of(each).hebbian for each in model] == [own] * 3
    assert [model.rules_of(each).hebbian for each in model] == [slow, own, slow]


@pytest.mark.parametrize(
    ("name", "value"), [("rate", 0.1), ("lr", 0.1), ("dilution", 0.5), ("sparse", True)]
)
def test_an_attribute_that_would_have_no_effect_is_refused(name, value):
    with pytest.raises(AttributeError, match=name):
        setattr(layer(2, 2), name, value)


def test_a_target_network_that_copies_the_parameters_gives_the_same_values():
    online, x = th.Feedback(stack()), torch.randn(5, 8)
    target = copy.deepcopy(online)
    for old, new in zip(target.parameters(), train(online, 3).parameters(), strict=True):
        old.copy_(new)
    assert torch.equal(target[0](x), online[0](x))


@pytest.mark.parametrize(
    "freeze",
    [
        lambda each: each.eval(),
        lambda each: setattr(each, "plastic", False),
        lambda each: setattr(each, "hebbian", None),
        lambda each: each.eval().set_weights(torch.randn(16, 16) / 3),
    ],
    ids=["eval", "plastic", "no rule", "new weights"],
)
def test_credit_passes_a_layer_however_it_is_frozen(freeze):
    model = train(th.Feedback(stack(2)))
    freeze(model[1])
    before = model[1].weight.clone()
    assert accuracy(train(model, 200)) > 0.75
    assert torch.equal(model[1].weight, before)
    assert torch.cosine_similarity(before.flatten(), model[1].feedback.flatten(), 0) > 0.9


def test_a_layer_that_is_called_twice_changes_alike_with_and_without_the_optimizer():
    twice = layer(8, 8, nn.Tanh())
    direct, x = (
        th.Feedback(nn.Sequential(twice, twice, layer(8, 3, th.Choice()))),
        torch.randn(6, 8),
    )
    optimizer = th.LocalOptimizer(stepped := copy.deepcopy(direct))
    th.reinforce(direct, direct(x)[:, 0])
    optimizer.collect(stepped(x)[:, 0])
    optimizer.step()
    torch.testing.assert_close(direct.state_dict(), stepped.state_dict())


def test_tied_layers_need_the_same_wiring():
    first, second = (layer(8, 8, dilution=0.5) for _ in range(2))
    second.weight = first.weight
    with pytest.raises(ValueError, match="share the weight"):
        train(th.Feedback(nn.Sequential(first, second, layer(8, 4, th.Choice()))))


def test_features_are_not_taken_for_steps_when_there_are_as_many():
    model = th.Feedback(nn.Sequential(th.DilutedRNN(2, 5), th.LastStep()))
    model(torch.randn(3, 5, 2), lengths=[5, 2, 4])
    model.set_credit(credit := torch.randn(3, 5))
    assert torch.equal(model.tape.answers[0].credit, credit)
