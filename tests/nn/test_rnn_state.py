"""The state of a recurrent layer under gradients, checkpoints, export and evaluation."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_hebb as th


@pytest.fixture(autouse=True)
def _plain():
    with th.use_compiled(False):
        yield


def layer(**options):
    return th.DilutedRNN(2, 6, **{"tau": (0.02, 0.2), "seed": 0} | options)


def inputs(*shape):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(*shape, 2, generator=generator).requires_grad_()


def gradient(rates, x):
    return torch.autograd.grad(rates.sum(), x)[0]


def chooser(rnn):
    choice = th.DilutedLinear(6, 2, activation=th.Choice(), seed=1)
    return th.Feedback(nn.Sequential(rnn, th.LastStep(), choice))


def test_a_gradient_reaches_back_over_steps_until_a_backward_pass_has_run():
    x, rnn = inputs(2, 8), layer(stateful=True)
    rates = [rnn(step) for step in x.unbind(1)]
    assert_close(pickle.loads(pickle.dumps(copy.deepcopy(rnn))).state, rnn.state)
    assert_close(gradient(rates[-1], x), gradient(layer()(x)[:, -1], x))
    found = gradient(rnn(x[:, 4:]), x)
    assert not found[:, :4].any()
    assert found[:, 4:].all()


def test_a_gradient_stops_where_a_trial_was_reset():
    x, rnn = inputs(2, 4), layer(stateful=True)
    rnn(x[:, :3])
    rnn.reset_state(torch.tensor([False, True]))
    assert gradient(rnn(x[:, 3]), x)[:, 0].all(1).tolist() == [True, False]


@pytest.mark.parametrize("reentrant", [False, True])
def test_chunks_with_a_passed_state_can_be_checkpointed(reentrant):
    x, rnn, state = inputs(2, 9), layer(), None
    for chunk in x.split(3, 1):
        rates, state = checkpoint(rnn.advance, chunk, state, use_reentrant=reentrant)
    record = rnn.last_record
    rates.sum().backward()
    assert_close(x.grad, gradient(layer()(x)[:, 6:], x))
    assert rnn.last_record is record
    assert_close(rnn.state, state)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("case", ["noise", "stateful", "set"])
def test_a_checkpoint_that_would_repeat_another_call_is_refused(case, reentrant):
    rnn = layer(noise=0.5 * (case == "noise"), stateful=case == "stateful")
    rnn.state = torch.ones(2, 6) if case == "set" else None
    rates = checkpoint(rnn, inputs(2, 4), use_reentrant=reentrant)
    with pytest.raises(RuntimeError, match="gradient checkpointing"):
        rates.sum().backward()


class Passing(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn = layer()

    def forward(self, x, state):
        return self.rnn.advance(x, state)


def test_a_passed_state_is_exported_and_a_kept_one_is_refused():
    x, state = inputs(2, 4).detach(), torch.zeros(2, 6)
    exported = torch.export.export(Passing().eval(), (x[:, 0], state)).module()
    for step in x.unbind(1):
        rates, state = exported(step, state)
    assert_close(rates, layer()(x)[:, -1])
    with pytest.raises(RuntimeError, match=r"stateful.*rnn\.advance"):
        torch.export.export(layer(stateful=True).eval(), (x,))


def test_a_passed_state_carries_the_eligibility_traces():
    class Chunk(Passing):
        def forward(self, x, state=None):
            rates, self.ended = self.rnn.advance(x, state)
            return rates[:, -1]

    x, whole, chunked = inputs(2, 7).detach(), th.Feedback(Chunk()), th.Feedback(Chunk())
    whole(x)
    chunked(x[:, :4])
    chunked(x[:, 4:], chunked[0].ended)
    for model in whole, chunked:
        model.set_credit(torch.arange(12.0).view(2, 6))
        th.modulate(model, 1)
    assert_close(chunked.state_dict(), whole.state_dict())


def test_a_passed_state_must_fit():
    with pytest.raises(ValueError, match="3 trials, but the input has 2"):
        layer().advance(inputs(2, 4), torch.zeros(3, 6))
    with pytest.raises(ValueError, match=r"shape \(batch, 6\)"):
        layer().advance(inputs(2), torch.zeros(6))


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("reset", [None, "all", "one"])
def test_evaluation_does_not_change_what_a_stateful_network_learns(reset, frozen):
    def trained(evaluate):
        model = chooser(rnn := layer(stateful=True))
        for x in inputs(3, 2, 5).detach():
            rnn.train(not frozen)
            th.reinforce(model, model(x).argmax(1) == 0)
            if evaluate:
                model.eval()
                if reset == "all" or (reset and not frozen):
                    rnn.reset_state(None if reset == "all" else torch.tensor([True, False]))
                model(x + 4)
                model.train()
        return model.state_dict(), rnn.state

    assert_close(trained(evaluate=True), trained(evaluate=False), atol=0, rtol=0)


def test_evaluation_goes_on_from_training_and_a_state_that_it_sets_last_stays():
    x, rnn = inputs(2, 6).detach(), layer(stateful=True)
    rnn(x[:, :3])
    assert_close(rnn.eval()(x[:, 3:]), layer()(x)[:, 3:])
    rnn.state = ended = rnn.state
    assert_close(rnn.train().state, ended)
    assert rnn.last_record is None
    rnn.eval()(x)
    rnn.load_state_dict(layer().state_dict())
    rnn(x)
    assert rnn.train().state is None


@pytest.mark.parametrize("way", ["whole trials", "all reset", "one reset"])
def test_a_lagged_rule_does_not_pair_the_end_of_a_trial_with_the_start_of_the_next(way):
    options = {"activation": torch.nn.Identity(), "tau": 0.01, "gain": 0.0, "threshold": 0.0}
    rule = th.rules.PlainHebbian(lag=1)
    rnn = th.DilutedRNN(1, 1, **options, stateful=way != "whole trials", hebbian=rule)
    rnn.recurrent.plastic = False
    rnn.input.weight.fill_(1)
    for pulses in [0.0, 1.0], [1.0, 0.0]:
        rnn(torch.tensor([pulses, pulses])[..., None])
        rnn.hebbian_update()
        if way != "whole trials":
            rnn.reset_state(torch.tensor([True, False]) if way == "one reset" else None)
    assert rnn.input.weight.item() == (2 if way == "one reset" else 1)
