"""A choice maximizes any reward, and one wild sample does not undo what was learnt."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hebb as th
from torch_hebb.data.tasks import Bandit, Reversal
from torch_hebb.learning.credit import guesses
from torch_hebb.nn.experience import Experience, Range, Terms, Trials


def network(answers=4, last=None, wrapper=th.Feedback, **options):
    torch.manual_seed(0)
    top = th.DilutedLinear(32, answers, activation=last or th.Choice(**options))
    return wrapper(nn.Sequential(th.DilutedLinear(8, 32, activation=nn.ReLU()), top))


def batch(size=64):
    best = torch.randint(4, (size,))
    return torch.eye(8)[best] * 2 + 0.3 * torch.randn(size, 8), best


def train(model, pay, updates):
    played = []
    for _ in range(updates):
        x, best = batch()
        played.append((model(x).argmax(1) == best).float())
        th.reinforce(model, pay(played[-1]))
    return float(torch.stack(played[-50:]).mean())


PAY = {
    "graded": lambda best: 0.1 + 0.2 * best,
    "tiny": lambda best: 1e-6 * best,
    "rare": lambda best: (0.02 + 0.1 * best).bernoulli(),
    "generous": lambda best: (0.5 + 0.3 * best).bernoulli(),
    "plus or minus": lambda best: 2 * best - 1,
    "points": lambda best: (100 * best).long(),
    "costs": lambda best: best.double() - 1e6,
    "noisy": lambda best: 5 + best + torch.randn_like(best),
}


@pytest.mark.parametrize("kind", PAY)
def test_the_best_answer_comes_to_be_played(kind):
    assert train(network(), PAY[kind], 300) > 0.9


def test_a_matching_choice_plays_each_answer_as_often_as_it_pays():
    model = network(matching=True)
    assert train(model, lambda best: 0.2 + 0.2 * best, 300) == pytest.approx(0.4, abs=0.04)
    with pytest.raises(ValueError, match=r"in \[0, 1\]"):
        train(model, PAY["points"], 1)


def test_right_or_wrong_keeps_the_plain_prediction_error():
    model = network()
    for _ in range(10):
        train(model, lambda best: best, 20)
        assert model[1].activation.terms == Terms(0, 1, 1, 1)


def test_the_terms_balance_reward_and_punishment_by_hand():
    # Uniform guessing among 5 answers earns 0.5 of the range from 2 to 4, where p expects 0.2.
    trials = Trials(weight=20, answers=100, tried=100, earned=300, squares=1000, expected=20)
    terms = Experience(range=Range(2, 4), trials=trials).terms
    assert terms == pytest.approx((2, 4, 1.5 / 2, 1.5 * 2))  # a ratio of 0.5 / (0.5 · 4)
    assert 0.5 * terms.gain * 0.8 == pytest.approx(0.5 * terms.loss * 0.2)  # so δ averages 0


def test_a_reversal_is_followed_as_well_late_as_early():
    task, model, better = Reversal(seed=0), network(2), []
    for _ in range(8 * task.block):
        choice = model(torch.ones(1, 8)).argmax()
        better.append(choice == task.best)
        th.reinforce(model, task.play(choice))
    assert torch.stack(better).view(8, -1)[1:, 100:].float().mean(1).min() > 0.85


def test_a_rare_prize_keeps_its_worth_and_a_stale_range_is_dropped():
    span = Range()
    for reward in [0, 1, 10] * 6 + [0, 1] * 600:
        span = span.after(reward, reward)
    assert span[:2] == (0, 10)
    for reward in [0, 0.01] * 600:
        span = span.after(reward, reward)
    assert span[:2] == (0, 0.01)


def test_a_bandit_pays_as_stated_and_refuses_a_one_hot_choice():
    paid = Bandit([0.7, 0.1], seed=0).play(torch.tensor([0, 1]).repeat(4000, 1)).mean(0)
    assert paid.tolist() == pytest.approx([0.7, 0.1], abs=0.02)
    with pytest.raises(ValueError, match="argmax"):
        Bandit(seed=0).play(torch.tensor([0.0, 1.0]))
    with pytest.raises(ValueError, match="probabilities"):
        Bandit([70, 30], seed=0)


def test_traces_and_joint_choices_take_any_range():
    model = network()
    traces, played = th.EligibilityTraces(model, per_sample=True), []
    for _ in range(150):
        x, best = batch(16)
        played.append((model(x).argmax(1) == best).float())
        traces.record()
        traces.reinforce(10 + 5 * played[-1])
        traces.reset()
    assert torch.stack(played[-30:]).mean() > 0.9

    class Pair(nn.Module):
        def __init__(self):
            super().__init__()
            self.heads = nn.ModuleList(th.DilutedLinear(8, 2, activation=th.Choice()) for _ in "ab")

        def forward(self, x):
            return [head(x) for head in self.heads]

    model, played = th.Feedback(Pair()), []
    for _ in range(150):
        x, best = batch()
        first, second = (each.argmax(1) for each in model(x))
        played.append((first == best // 2).float() + (second == best % 2))
        th.reinforce(model, played[-1] - 7)
    assert torch.stack(played[-30:]).mean() > 1.9


@pytest.mark.parametrize("reward", [-1, torch.tensor([0.0, 2.0])])
def test_rules_and_teachers_still_take_only_shares(reward):
    bare, taught = th.DilutedLinear(8, 4), network()
    mixed = nn.ModuleList([network(), bare])
    for each in (bare, taught, mixed[0]):
        each(torch.ones(2, 8))
    taught.teach([0, 1])
    for model in (bare, taught, mixed):
        before = copy.deepcopy(model.state_dict())
        with pytest.raises(ValueError, match=r"in \[0, 1\]"):
            th.reinforce(model, reward)
        assert_close(model.state_dict(), before)


@pytest.mark.parametrize("ruled_out", [False, True])
def test_the_compiled_outcome_is_the_plain_one(ruled_out, monkeypatch):
    model, plain, outcomes_of = network(), [], guesses.outcomes_of
    train(model, PAY["noisy"], 40)
    if ruled_out:
        model[-1].threshold[0] = torch.inf
    model(batch()[0])
    monkeypatch.setattr(guesses, "outcomes_of", lambda *a: plain.append(1) or outcomes_of(*a))
    rewards, found = 5 + 3 * torch.randn(64), []
    for compiled in (True, False):
        with th.use_compiled(compiled):
            found.append(guesses.outcomes(model.tape, rewards)[0][1])
    np.testing.assert_allclose(*found, rtol=1e-4)
    assert plain == [1]


@pytest.mark.parametrize("carry", ["state dict", "pickle"])
def test_what_is_known_of_the_reward_is_stored(carry):
    model, other = network(), network()
    train(model, PAY["noisy"], 40)
    if carry == "pickle":
        other = pickle.loads(pickle.dumps(model))
    else:
        other.load_state_dict(model.state_dict())
    for each in (model, other):
        torch.manual_seed(1)
        train(each, PAY["noisy"], 20)
    assert model[1].activation.terms.highest > 6
    assert_close(other.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_damaged_experience_is_refused():
    state = (model := network()).state_dict()
    state["1.activation.experience"] = state["1.activation.experience"][1:]
    with pytest.raises(ValueError, match="experience is damaged"):
        model.load_state_dict(state)


def test_accumulated_batches_teach_the_choice_as_one_batch_does():
    whole, parts = network(), network()
    optimizer = th.LocalOptimizer(parts)
    for _ in range(20):
        (x, choices), rewards = batch(), torch.randn(64)
        whole(x)
        whole.replay(choices)
        th.reinforce(whole, rewards)
        for rows in torch.arange(64).split(40):
            parts(x[rows])
            parts.replay(choices[rows])
            optimizer.collect(rewards[rows])
            optimizer.load_state_dict(optimizer.state_dict())
        optimizer.step()
    key = "1.activation.experience"
    assert_close(parts.state_dict()[key], whole.state_dict()[key], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_replay_of_a_subjects_choices_learns_what_the_subject_did(compiled):
    subject, model, task = network(2), network(2), Reversal(block=20, seed=0)
    model[1].activation.random_state += 1
    with th.use_compiled(compiled):
        for x in torch.randn(60, 1, 8):
            choice = subject(x).argmax(1)
            model(x)
            assert_close(model.probabilities(), subject.probabilities())
            model.replay(choice)
            th.reinforce(subject, reward := task.play(choice))
            th.reinforce(model, reward)
    assert_close(model[1].weight, subject[1].weight)
    with pytest.raises(ValueError, match="from 0 to 1"):
        model.replay([2])


def test_a_choice_is_made_with_the_probabilities_that_it_states():
    model = network()
    train(model, PAY["rare"], 15)
    chosen = model(torch.randn(1, 8).expand(20_000, 8))
    assert_close(chosen.mean(0), model.probabilities()[0], rtol=0, atol=0.012)


def rewarded(model, x, best, wild):
    th.reinforce(model, (model(x).argmax(1) == best) * wild + (wild - 1))


def modulated(model, x, best, wild):
    th.modulate(model, ((model(x).argmax(1) == best).float() - 0.5) * wild)


def regressed(model, x, best, wild):
    model(x)
    model.teach(nn.functional.one_hot(best) * wild[:, None])
    th.reinforce(model, 1)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("size", [1e4, -1e6])
@pytest.mark.parametrize("where", ["input", "signal"])
@pytest.mark.parametrize("step", [rewarded, modulated, regressed])
def test_one_wild_sample_does_not_undo_the_learning(step, where, size, compiled):
    model, usual = network(last=nn.Identity() if step is regressed else None), torch.ones(64)
    for _ in range(150):
        step(model, *batch(), usual)
    (x, best), wild = batch(), usual.clone()
    (x if where == "input" else wild)[3] *= size
    before = {key: each.clone() for key, each in model.state_dict().items() if "Normalize" in key}
    with th.use_compiled(compiled):
        step(model, x, best, wild)
    for key, each in before.items():
        assert model.state_dict()[key].norm() < 2 * each.norm(), key
    for _ in range(20):
        step(model, *batch(), usual)
    x, best = batch(500)
    assert (model.eval()(x).argmax(1) == best).float().mean() > 0.98


def test_a_lasting_change_of_the_inputs_scale_is_followed():
    model = network()
    train(model, lambda best: best, 50)
    for _ in range(100):
        x, best = batch()
        th.reinforce(model, model(100 * x).argmax(1) != best)
    mean = model.state_dict()["0.hebbian_traces.Normalize.mean_input"]
    assert 10 < mean[:4].mean() < 50
