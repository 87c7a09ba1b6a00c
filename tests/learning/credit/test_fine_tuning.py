"""A model that has been trained takes smaller steps, and keeps the statistics of its norms."""

import copy
import pickle

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.learning.convert.pretrained import shows_training
from torch_hebb.learning.credit.fine_tuning import TRANSFORMER_STEP


def pretrained(updates=100):
    """Return a body that Adam has trained, with a new head."""
    layers = nn.Linear(32, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
    model = nn.Sequential(*layers, nn.Linear(64, 4))
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for x in torch.randn(updates, 64, 32):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), x[:, :4].argmax(1)).backward()
        optimizer.step()
    return nn.Sequential(*layers, nn.Linear(64, 3))


INITIALIZERS = (
    *(nn.init.normal_, nn.init.uniform_, nn.init.trunc_normal_, nn.init.orthogonal_),
    *(nn.init.kaiming_uniform_, nn.init.zeros_, nn.init.ones_),
)


@pytest.mark.parametrize("shape", [(1, 9), (2, 2), (10, 512), (32, 1, 3, 3), (64, 64), (1100, 16)])
def test_no_usual_start_is_taken_for_training(shape):
    assert not any(shows_training(draw(torch.empty(shape))) for draw in INITIALIZERS * 5)


def steps(network, x):
    torch.manual_seed(0)
    model = th.Feedback(
        nn.Sequential(network, th.Choice()), rule=th.rules.NormalizedThreeFactor(decay=0)
    )
    before = [network[k].weight.clone() for k in (0, 3, 5)]
    th.reinforce(model, model(x)[:, 0])
    return [network[k].weight - old for k, old in zip((0, 3, 5), before, strict=True)]


def test_trained_layers_take_a_fifth_of_their_step_and_a_new_head_twice_its_own(capsys):
    model, x = pretrained(), torch.randn(16, 32)
    model[1] = nn.Identity()
    found = steps(th.convert(model, seed=0), x)
    assert "2 of the layers have been trained" in capsys.readouterr().out
    usual = steps(th.convert(model, seed=0, fine_tune=False), x)
    wanted = [factor * each for factor, each in zip((0.2, 0.2, 2), usual, strict=True)]
    torch.testing.assert_close(found, wanted)


def test_trained_layers_and_norms_that_work_on_tokens_take_smaller_steps_still():
    model, x = pretrained(), torch.randn(16, 32)
    model[1] = nn.LayerNorm(64)
    model[4] = nn.Sequential(nn.ReLU(), nn.Flatten())
    found = []
    for inputs in x, x[:, None]:
        network = th.convert(model, seed=0, report=False).double()
        found.append([*steps(network, inputs.double()), network[1].weight.detach() - 1])
    factors = TRANSFORMER_STEP, TRANSFORMER_STEP, 1, TRANSFORMER_STEP
    assert all(each.any() for each in found[1])
    torch.testing.assert_close(
        found[1], [k * each for k, each in zip(factors, found[0], strict=True)]
    )


@pytest.mark.parametrize("scheme", [th.Feedback, th.Perturbation])
@pytest.mark.parametrize("frozen", [False, True])
def test_a_norm_keeps_its_statistics_in_a_scheme_and_nowhere_else(scheme, frozen):
    model, x = pretrained(), 3 + torch.randn(16, 32)
    model[:-1].requires_grad_(not frozen)
    wrapper = scheme(network := th.convert(model, report=False))
    torch.testing.assert_close(wrapper(x), model.eval()(x))
    assert torch.equal(network[1].running_mean, model[1].running_mean)
    torch.testing.assert_close(network(x), model.train()(x))
    assert vars(norm := th.revert(network)[1]).keys() == vars(model[1]).keys()
    assert b"torch_hebb" not in pickle.dumps(norm)
    assert "1.keeps_statistics" in network.state_dict()


@pytest.mark.parametrize("again", [copy.deepcopy, lambda k: pickle.loads(pickle.dumps(k))])
@pytest.mark.parametrize("of_wrapper", [False, True])
@pytest.mark.parametrize("fine_tunes", [False, True])
def test_a_run_goes_on_as_it_was_whatever_weights_its_model_was_built_with(
    fine_tunes, of_wrapper, again
):
    sources = pretrained(100 * fine_tunes), pretrained(100 * (not fine_tunes))
    first, second = (again(th.Feedback(th.convert(each, report=False))) for each in sources)
    x, labels = torch.randn(16, 32), torch.randn(16, 3)

    def learn(model):
        model(x)
        model.teach(labels)
        th.reinforce(model, 1)

    learn(first)
    if of_wrapper:
        second.load_state_dict(first.state_dict())
    else:
        second[:].load_state_dict(first[:].state_dict())
    learn(first)
    learn(second)
    assert second[0].pretrained == second[1].keeps_statistics == fine_tunes
    torch.testing.assert_close(second.state_dict(), first.state_dict(), rtol=0, atol=0)


def test_the_gains_of_such_a_norm_learn():
    network = th.convert(model := pretrained(), report=False)
    steps(network, torch.randn(16, 32))
    assert not torch.equal(network[1].weight, model[1].weight)
