"""The compiled update of small wrapped layers against the plain one."""

import copy

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb import kernels
from torch_hebb.nn import guessing
from torch_hebb.plasticity import update


def stack(**options):
    hidden = th.DilutedLinear(3, 8, dilution=0.3, activation=nn.ReLU(), **options)
    return nn.Sequential(hidden, th.DilutedLinear(8, 2, activation=th.Choice()))


def recurrent(**options):
    rnn = th.DilutedRNN(3, 8, dilution=0.3, tau=(0.02, 0.1), **options)
    return nn.Sequential(rnn, th.LastStep(), th.DilutedLinear(8, 2, activation=th.Choice()))


def twice():
    layer = th.DilutedLinear(3, 3, activation=nn.Tanh())
    return nn.Sequential(layer, layer, th.DilutedLinear(3, 2, activation=th.Choice()))


DECAYING = th.rules.NormalizedThreeFactor(rate=0.1, decay=0.05, window=3)
CASES = {  # the network, its input, its lengths, and whether the path serves it
    "one sample": (lambda: th.Feedback(stack()), (3,), None, True),
    "decay": (lambda: th.Feedback(stack(), rule=DECAYING), (4, 3), None, True),
    "fixed feedback": (lambda: th.Feedback(stack(), fixed=True), (4, 3), None, True),
    "perturbation": (lambda: th.Perturbation(stack(time_dim=1)), (4, 5, 3), None, True),
    "partly plastic": (lambda: th.Feedback(stack(plastic=torch.eye(8, 3))), (4, 3), None, True),
    "recurrent": (lambda: th.Feedback(recurrent(), rule=DECAYING), (2, 5, 3), [2, 5], True),
    "fixed input": (lambda: th.Feedback(recurrent(input_plastic=False)), (1, 5, 3), None, True),
    "stateful": (lambda: th.Feedback(recurrent(stateful=True)), (2, 5, 3), None, True),
    "bounds": (lambda: th.Feedback(stack(bounds=(-0.2, 0.2))), (4, 3), None, True),
    "mean": (lambda: th.Feedback(stack(reduction="mean")), (4, 3), None, True),
    "sparse": (lambda: th.Feedback(stack(sparse=True)), (4, 3), None, True),
    "double": (lambda: th.Feedback(stack()).double(), (4, 3), None, False),
    "used twice": (lambda: th.Feedback(twice()), (4, 3), None, True),
}


@pytest.mark.parametrize("case", CASES)
def test_it_changes_no_result(case, monkeypatch):
    build, shape, lengths, served = CASES[case]
    fast, plain_writes, move = build(), [], update.move
    plain, options = copy.deepcopy(fast), {} if lengths is None else {"lengths": lengths}
    monkeypatch.setattr(
        update, "move", lambda *a: plain_writes.append(kernels.enabled()) or move(*a)
    )
    for step, x in enumerate(torch.randn(6, *shape)):
        for model in fast, plain:
            with th.use_compiled(model is fast):
                th.reinforce(model, model(x, **options)[..., 0], scale=1 / (1 + step % 2))
    torch.testing.assert_close(fast.state_dict(), plain.state_dict(), rtol=1e-4, atol=5e-5)
    assert any(plain_writes) != served


def test_a_change_that_diverges_in_one_layer_is_refused_in_all():
    model, x = th.Feedback(stack()), torch.randn(4, 3)
    th.reinforce(model, model(x)[:, 0])
    model(x)
    model[1].feedback.fill_(torch.inf)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(th.DivergenceError):
        th.reinforce(model, 1)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("shares", [None, torch.tensor([0.9, 0.09, 0.01])])
def test_a_small_choice_makes_the_guesses_of_the_plain_path(shares, monkeypatch):
    drive, plain_draws, draw = torch.randn(50, 4, 3), [], guessing._draw
    monkeypatch.setattr(guessing, "_draw", lambda *a: plain_draws.append(1) or draw(*a))
    guesses = []
    for compiled in (True, False):
        with th.use_compiled(compiled):
            assert kernels.enabled() == compiled
            guesses.append(
                guessing.guess(drive, guessing.Policy(2.0, 0.1, shares), torch.tensor(7))
            )
    assert torch.equal(*guesses)
    assert plain_draws == [1]


@pytest.mark.parametrize("answers", [3, 70, 300])
@pytest.mark.parametrize("scale", [1.0, 100.0])
def test_the_compiled_chances_are_the_plain_ones(answers, scale):
    drive, found = scale * torch.randn(20, answers), torch.empty(20, answers)
    drive[::2, 1] = -torch.inf
    policy = guessing.Policy(7.0, 0.1, torch.randn(answers).softmax(0))
    assert guessing.loops().weigh(drive.numpy(), *policy.for_loops(), found.numpy())
    torch.testing.assert_close(found, policy.chances(drive), rtol=1e-5, atol=1e-7)
    assert not found[::2, 1].any()


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", [0, 40, 69])
def test_the_compiled_chances_tell_of_an_input_that_is_not_finite(value, place):
    drive, found = torch.randn(2, 70), torch.empty(2, 70)
    drive[1, place] = value
    arguments = guessing.Policy(1.0, 0.1, None).for_loops()
    assert not guessing.loops().weigh(drive.numpy(), *arguments, found.numpy())
    assert not guessing.loops().weigh(found.fill_(-torch.inf).numpy(), *arguments, drive.numpy())


def test_a_wide_choice_samples_the_softmax():
    drive = torch.full((4000, 300), -torch.inf)
    drive[:, [0, 7, 299]] = torch.tensor([0.6, 0.3, 0.1]).log()
    shares = th.Choice(exploration=0)(drive).mean(0)
    assert shares[[0, 7, 299]].tolist() == pytest.approx([0.6, 0.3, 0.1], abs=0.03)
    assert shares.count_nonzero() == 3
