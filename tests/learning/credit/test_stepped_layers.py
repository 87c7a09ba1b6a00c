"""Recurrent layers that a ``forward`` steps together."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hebb as th

X = torch.rand(3, 12, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
PLAIN = th.rules.ThreeFactor(0.5)


class Areas(nn.Module):
    """The lower area also has inputs for the upper one, which are silent unless there is a loop."""

    def __init__(self, way, **upper):
        super().__init__()
        self.way = way
        self.lower = th.DilutedRNN(8, 6, dt=0.02, gain=0, seed=1).double()
        self.upper = th.DilutedRNN(6, 6, dt=0.02, gain=0, seed=2, **upper).double()

    def forward(self, x):
        top = x.new_zeros(len(x), 6)
        if self.way == "whole":
            return self.upper(self.lower(nn.functional.pad(x, (0, 6))))[:, -1]
        self.lower.reset_state()
        self.upper.reset_state()
        for time, step in enumerate(x.unbind(1)):
            if self.way == "reset" and time == 5:
                for rnn in self.lower, self.upper:
                    rnn.reset_state(torch.ones(len(x), dtype=torch.bool))
            back = top if self.way == "loop" else torch.zeros_like(top)
            top = self.upper.step(self.lower.step(torch.cat([step, back], 1)))
        return top


def taught(model, x):
    model.set_credit(torch.ones_like(model(x)))
    th.modulate(model, 1)
    return model.state_dict()


@pytest.mark.parametrize("rule", [PLAIN, None])
@pytest.mark.parametrize("upper", [{}, {"plastic": False}, {"neurons": th.neurons.AdaptiveLIF()}])
def test_two_layers_learn_in_steps_what_they_do_in_one_call(upper, rule):
    whole, stepped = (th.Feedback(Areas(way, **upper), rule=rule) for way in ("whole", "steps"))
    before = whole[0].lower.input.weight.clone()
    for x in X, X.flip(1):
        assert_close(taught(stepped, x), taught(whole, x))
    assert not whole[0].lower.input.weight.equal(before)


def test_credit_stops_where_a_trial_was_reset():
    whole, stepped = (th.Feedback(Areas(way), rule=PLAIN) for way in ("whole", "reset"))
    assert_close(taught(stepped, X), taught(whole, X[:, 5:]))


def test_a_loop_follows_the_gradient_and_takes_the_step_of_two_layers():
    twin, model = Areas("loop").requires_grad_(), th.Feedback(Areas("loop"), rule=PLAIN)
    twin(X).sum().backward()
    for rnn in model[0].lower, model[0].upper:
        rnn.input.feedback.copy_(rnn.input.weight)
    taught(model, X)
    assert model.tape.depth == 2
    now, then = model[0].lower.input, twin.lower.input
    assert_close(now.weight - then.weight, 0.5 * then.weight.grad / now.active_inputs[:, None])


def test_traces_after_a_stepped_pass_hold_all_of_its_steps():
    class Steps(nn.Module):
        def __init__(self):
            super().__init__()
            self.rnn = th.DilutedRNN(2, 6, seed=0).double()

        def forward(self, x):
            return [self.rnn.step(step) for step in x.unbind(1)][-1]

    x, once, twice = X.repeat(1, 20, 1), th.Feedback(Steps()), th.Feedback(Steps())
    twice(x[:, :-3])
    assert_close(taught(copy.deepcopy(twice), x[:, -3:]), taught(once, x))
