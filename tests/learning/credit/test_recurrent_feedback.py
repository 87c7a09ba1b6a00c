"""Credit that hops through the feedback of the recurrent synapses, onto slow traces."""

import itertools
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hebb as th
from torch_hebb.data.tasks import MatchToSample


class Own(nn.Module):
    def __init__(self, rnn):
        super().__init__()
        self.rnn = rnn

    def forward(self, x, lengths):
        return self.rnn(x, lengths)


def by_forward_traces(rnn, x, credit, hops, tau):
    """The change of U and J in one trial, with both traces of each synapse run forward in time."""
    feedback = rnn.recurrent.synapses.with_weight(rnn.recurrent.feedback).conducting()
    if rnn.recurrent.sparse:
        wiring = rnn.recurrent.mask.to_dense()
        feedback = x.new_zeros(6, 6).masked_scatter(wiring, feedback)
    rates, alpha = rnn.advance(x[None])[0][0], (rnn.dt / rnn.tau)[:, None]
    slopes, inputs = 1 - rates**2, torch.cat([x, torch.cat([0 * rates[:1], rates[:-1]])], 1)
    fast = slow = change = 0
    for pre, slope, given in zip(inputs, slopes, credit, strict=True):
        fast = fast + alpha * (pre - fast)
        slow = slow + rnn.dt / tau * (slope[:, None] * fast - slow)
        heard = [given]
        for _ in range(hops):
            heard.append((slopes.mean(0) * heard[-1]) @ feedback)
        change = change + (given * slope)[:, None] * fast + 30 * sum(heard[1:])[:, None] * slow
    return change


@pytest.mark.parametrize(("wrap", "sparse"), [(nn.Sequential, False), (Own, False), (Own, True)])
@pytest.mark.parametrize("hops", [1, 3])
def test_the_change_is_that_of_two_traces_that_run_forward(wrap, sparse, hops):
    rnn = th.DilutedRNN(2, 6, dt=0.05, dilution=0.3, sparse=sparse, dtype=torch.float64)
    rule = th.rules.ThreeFactor(0.5)
    model = th.RecurrentFeedback(wrap(rnn), hops=hops, tau=0.3, rule=rule, fixed=True)
    x, credit, lengths = torch.randn(2, 9, 2).double(), torch.randn(2, 9, 6).double(), [9, 5]
    credit[1, 5:] = 0
    expected = sum(
        by_forward_traces(rnn, x[k, :n], credit[k, :n], hops, 0.3) for k, n in enumerate(lengths)
    )
    before = [each.weight_matrix().to_dense().clone() for each in rnn.projections]
    model(x, lengths=lengths)
    model.set_credit(credit)
    th.modulate(model, 1)
    for each, old, change in zip(rnn.projections, before, expected.split([2, 6], 1), strict=True):
        wanted = 0.5 * change * each.mask.to_dense() / each.active_inputs[:, None]
        assert_close(each.weight_matrix().to_dense() - old, wanted)


@pytest.mark.parametrize(("scheme", "learns"), [(th.RecurrentFeedback, True), (th.Feedback, False)])
def test_fast_neurons_learn_a_long_delay(scheme, learns):
    task, rnn = MatchToSample(dt=0.05, delay=1.0), th.DilutedRNN(2, 40, dt=0.05, tau=0.1, seed=0)
    choice = th.DilutedLinear(40, 2, activation=th.Choice(), seed=0)
    model = scheme(nn.Sequential(rnn, th.LastStep(), choice), start="mirror")
    batches = list(itertools.islice(task.batches(16, seed=0), 10))
    for batch in batches * 20:
        th.reinforce(model, model(batch.inputs).argmax(1) == batch.labels)
    test, loaded = task.sample(40, seed=1), pickle.loads(pickle.dumps(model))
    assert (loaded.eval()(test.inputs).argmax(1) == test.labels).all() == learns


def test_what_the_slow_traces_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="own leaky neurons"):
        th.RecurrentFeedback(th.DilutedRNN(2, 4, neurons=th.neurons.LIF()))
    with pytest.raises(ValueError, match="hops"):
        th.RecurrentFeedback(th.DilutedRNN(2, 4), hops=0)
    rnn = th.DilutedRNN(2, 4, stateful=True)
    model, before = th.RecurrentFeedback(rnn), rnn.recurrent.weight.clone()
    for x in torch.rand(2, 1, 3, 2):
        model.set_credit(model(x))
    with pytest.raises(RuntimeError, match="each trial whole"):
        th.modulate(model, 1)
    assert rnn.recurrent.weight.equal(before)
