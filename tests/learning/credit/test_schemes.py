"""The public base of the credit schemes, and what a scheme leaves alone."""

import copy
import dataclasses
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hebb as th
from tests.copies import copy_of
from torch_hebb.rules import AntiHebbian, EnergySaving, NormalizedThreeFactor, Oja, ThreeFactor


def linear(inputs, outputs, activation=None, **options):
    return th.DilutedLinear(inputs, outputs, activation=activation or nn.Identity(), **options)


def stack(depth=2):
    torch.manual_seed(0)
    hidden = [linear(6, 6, nn.ReLU(), dilution=0.3) for _ in range(depth)]
    return nn.Sequential(*hidden, linear(6, 3, th.Choice()))


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.last = stack()

    def forward(self, x):
        x = self.first(x)
        return self.last(x + self.second(x))


def trained(model, steps=3):
    for x in torch.randn(steps, 8, 6, generator=torch.Generator().manual_seed(1)):
        th.reinforce(model, model(x).argmax(1) == 0)
    return model


@pytest.mark.parametrize("build", [stack, lambda: stack(5), Residual])
@pytest.mark.parametrize(
    ("scheme", "options"),
    [(th.Feedback, {}), (th.Feedback, {"fixed": True}), (th.Perturbation, {})],
)
def test_a_copy_of_a_scheme_with_public_imports_gives_the_same_numbers(scheme, options, build):
    own = getattr(copy_of(scheme), scheme.__name__)
    assert own is not scheme
    ours, theirs = (trained(kind(build(), **options)) for kind in (scheme, own))
    assert_close(theirs.state_dict(), ours.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("build", [stack, Residual])
def test_a_scheme_that_sends_credit_through_the_weights_follows_the_gradient(build):
    class Backprop(th.CreditScheme):
        def send_back(self, call, modulator):
            return call.send_back(modulator, call.layer.weight)

    own, aligned = Backprop(build(), rule=ThreeFactor()), th.Feedback(build(), rule=ThreeFactor())
    for layer in aligned.modules():
        if getattr(layer, "feedback", None) is not None:
            layer.feedback.copy_(layer.weight)
    assert_close(list(trained(own).parameters()), list(trained(aligned).parameters()))


def test_a_scheme_that_says_nothing_of_credit_is_told_what_to_implement():
    with pytest.raises(RuntimeError, match="send_back or assign"):
        trained(th.CreditScheme(stack()))


@pytest.mark.parametrize("scheme", [th.Feedback, th.Perturbation])
def test_a_scheme_leaves_the_rules_of_its_layers_alone(scheme):
    network = stack()
    model = trained(scheme(network, rule=NormalizedThreeFactor(0.1)))
    model.load_state_dict(model.state_dict())
    for layer in network:
        assert (layer.hebbian, layer.anti_hebbian) == (
            EnergySaving(0.3, rectify=True),
            AntiHebbian(),
        )
        assert model.rules_of(layer).hebbian == NormalizedThreeFactor(0.1)


def test_a_loaded_state_brings_the_schemes_rule_until_another_is_set():
    state = trained(th.Feedback(stack(), rule=NormalizedThreeFactor(0.1))).state_dict()
    model, bare = th.Feedback(stack()), stack()
    for each in model, bare:
        each.load_state_dict(state)
    assert model.rules_of(model[0]).hebbian.rate == bare[0].hebbian.rate == 0.1
    model = pickle.loads(pickle.dumps(model))
    assert model.rules_of(model[0]).hebbian.rate == 0.1
    model.rule = NormalizedThreeFactor(0.3)
    assert model.rules_of(model[0]).hebbian.rate == 0.3


@pytest.mark.parametrize("again", [copy.deepcopy, lambda k: pickle.loads(pickle.dumps(k))])
@pytest.mark.parametrize("punishment", [{}, {"anti_hebbian": AntiHebbian()}])
def test_a_given_rule_is_kept_even_if_it_equals_the_default(punishment, again):
    given = EnergySaving(0.3, rectify=True)
    network = again(nn.Sequential(linear(6, 6, hebbian=given, **punishment), *stack(0)))
    with pytest.warns(UserWarning, match="keeps its own rule"):
        model = th.Feedback(network)
    assert [model.rules_of(each).hebbian for each in model] == [given, NormalizedThreeFactor()]


def test_an_edited_copy_of_the_default_rule_does_not_cut_a_layer_off_in_silence():
    model = trained(th.Feedback(stack()))
    model[0].hebbian = dataclasses.replace(model[0].hebbian, rate=0.01)
    with pytest.raises(ValueError, match=r"replace\(wrapper.rule"):
        trained(model)


def test_two_schemes_on_one_network_each_keep_their_settings():
    network = stack(4)
    th.Feedback(network)
    fixed = th.Feedback(network, fixed=True)
    feedback = network[2].feedback.clone()
    assert torch.cosine_similarity(feedback.flatten(), network[2].weight.flatten(), 0).abs() < 0.5
    learning = th.Feedback(network)
    assert trained(fixed)[2].feedback.equal(feedback)
    assert not trained(learning)[2].feedback.equal(feedback)


@pytest.mark.parametrize("rule", [Oja(), th.rules.PlainHebbian(0.1, lag=1)])
def test_a_layer_with_a_rule_of_its_own_learns_from_each_of_its_calls(rule):
    class Twice(nn.Module):
        def __init__(self):
            super().__init__()
            self.shared, self.head = linear(4, 6, hebbian=rule, seed=0), linear(6, 2, th.Choice())

        def forward(self, x):
            return self.head(self.shared(x[:3]) + self.shared(x[3:]))

    x, model, alone = torch.randn(6, 4), th.Feedback(Twice()), linear(4, 6, hebbian=rule, seed=0)
    for each in model, alone:
        each(x)
        th.reinforce(each, 1)
    assert_close(model[0].shared.weight, alone.weight)


def test_weights_that_are_tied_through_a_transpose_are_refused():
    encoder, decoder = linear(6, 4), linear(4, 6)
    decoder.weight = nn.Parameter(encoder.weight.T, requires_grad=False)
    model = th.Feedback(nn.Sequential(encoder, decoder))
    model(x := torch.randn(3, 6))
    model.teach(x)
    with pytest.raises(ValueError, match="shares its weights"):
        th.reinforce(model, 1)


def test_a_module_of_torchs_below_the_layers_gets_its_gradient():
    embedding, layer = nn.Embedding(5, 6), linear(6, 2, nn.Tanh())
    gradients = []
    for model in nn.Sequential(embedding, layer), th.Feedback(nn.Sequential(embedding, layer)):
        gradients.append(torch.autograd.grad(model(torch.arange(5)).sum(), embedding.weight))
    assert_close(*gradients)


def test_the_weights_of_the_samples_count_on_the_fast_path_too():
    model = trained(th.Feedback(stack()))
    before = model[0].weight.clone()
    model(torch.randn(8, 6))
    model.weigh(torch.zeros(8))
    th.reinforce(model, 1)
    assert model[0].weight.equal(before)
