"""Credit for the neurons of a recurrent layer that the choice does not read."""

import copy
import itertools

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hebb as th
from torch_hebb.data.tasks import MatchToSample
from torch_hebb.learning.credit.broadcast import broadcast


class Sliced(nn.Module):
    def __init__(self, rnn):
        super().__init__()
        self.rnn, self.choice = rnn, th.DilutedLinear(4, 2, activation=th.Choice())

    def forward(self, x):
        return self.choice(self.rnn(x)[:, -1, 8:12])


def masked(rnn):
    read = torch.arange(16) // 4 == 2
    choice = th.DilutedLinear(16, 2, mask=read.repeat(2, 1), activation=th.Choice())
    return nn.Sequential(rnn, th.LastStep(), choice)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("network", "sparse"), [(masked, False), (masked, True), (Sliced, False)])
def test_areas_before_the_one_that_is_read_learn_and_one_after_it_stays(network, sparse, compiled):
    area = torch.arange(16) // 4
    onward = (area[:, None] == area) | (area[:, None] == area + 1)
    rnn = th.DilutedRNN(2, 16, dt=0.05, mask=onward, sparse=sparse)

    def incoming():
        weights = [each.weight_matrix().to_dense() for each in rnn.projections]
        return torch.cat([*weights, rnn.bias[:, None]], 1)

    model, before = th.Feedback(network(rnn)), incoming()
    with th.use_compiled(compiled):
        for x in torch.randn(5, 8, 10, 2):
            th.reinforce(model, model(x).argmax(1) == x.sum(1).argmax(1))
    turned = torch.cosine_similarity(incoming(), before) < 1 - 1e-5
    assert turned[:12].all()
    assert incoming()[12:].equal(before[12:])


def test_an_area_that_is_not_read_learns_what_the_next_needs():
    task, second = MatchToSample(dt=0.1), torch.arange(60) >= 30
    rnn = th.DilutedRNN(2, 60, dt=0.1, input_mask=~second[:, None].repeat(1, 2), seed=0)
    rnn.recurrent.plastic = ~second[:, None].repeat(1, 60)  # only the first area can learn
    choice = th.DilutedLinear(60, 2, mask=second.repeat(2, 1), activation=th.Choice(), seed=0)
    model = th.Feedback(nn.Sequential(rnn, th.LastStep(), choice))
    for batch in itertools.islice(task.batches(16, seed=0), 250):
        th.reinforce(model, model(batch.inputs, lengths=batch.lengths).argmax(1) == batch.labels)
    test = task.sample(100, seed=1)
    assert (model.eval()(test.inputs, lengths=test.lengths).argmax(1) == test.labels).sum() > 90


def test_a_steady_signal_does_not_drive_unread_rectifiers_without_bound():
    rnn = th.DilutedRNN(2, 16, dt=0.1, tau=0.1, activation=nn.ReLU(), input_gain=1, seed=0)
    rnn.recurrent.plastic = False
    rnn.recurrent.weight.zero_()
    model = th.Feedback(rnn, rule=th.rules.NormalizedThreeFactor(0.05, decay=0))
    for _ in range(60):
        rates = model(torch.ones(1, 2, 2))
        model.set_credit(torch.ones_like(rates) * (torch.arange(16) == 0))
        th.modulate(model, 1)
    assert 5 < rates[..., 1:].max() < 6


class Stepped(nn.Module):
    def __init__(self, rnn):
        super().__init__()
        self.rnn = rnn

    def forward(self, x):
        return torch.stack([self.rnn.step(step) for step in x.unbind(1)], 1)


def partly_read(**options):
    """A layer, its input, and credit for three of its neurons in the last two steps."""
    rnn = th.DilutedRNN(2, 8, dt=0.05, seed=0, dtype=torch.float64, **options)
    credit = torch.randn(2, 12, 8, dtype=torch.float64)
    credit[:, :10], credit[..., 3:] = 0, 0
    return rnn, torch.randn(2, 12, 2, dtype=torch.float64), credit


def teach(model, x, credit):
    rates = model(x)
    model.set_credit(credit)
    th.modulate(model, 1)
    return rates


def test_broadcast_credit_acts_on_a_second_trace():
    rnn, x, credit = partly_read()
    before, alpha = rnn.input.weight.clone(), (rnn.dt / rnn.tau)[:, None]
    rates = teach(th.Feedback(rnn, rule=th.rules.ThreeFactor(0.5)), x, credit)
    heard = broadcast(credit, rates, rnn.recurrent.synapses)[..., None]
    first = second = change = 0
    for time in range(12):
        first = first + alpha * (x[:, time, None] - first)
        sloped = (1 - rates[:, time, :, None] ** 2) * first
        second = second + alpha * (sloped - second)
        change = change + credit[:, time, :, None] * sloped + heard[:, time] * second
    assert heard[:, -1, 3:].all()
    assert_close(rnn.input.weight - before, 0.5 * change.sum(0) / rnn.input.active_inputs[:, None])


@pytest.mark.parametrize("way", ["chunks", "steps", "chunks of steps"])
@pytest.mark.parametrize(
    "options", [{}, {"sparse": True}, {"neurons": th.neurons.AdaptiveLIF(tau=0.1)}]
)
def test_unread_neurons_learn_the_same_however_a_trial_is_fed(way, options):
    rnn, x, credit = partly_read(stateful=True, **options)
    twin, cut = copy.deepcopy(rnn), 0 if way == "steps" else 9
    whole, parted = th.Feedback(rnn), th.Feedback(twin if way == "chunks" else Stepped(twin))
    for _ in range(2):
        teach(whole, x, credit)
        for start in range(0, cut, 3):
            parted(x[:, start : start + 3])
        teach(parted, x[:, cut:], credit[:, cut:])
        for one, other in zip(twin.projections, rnn.projections, strict=True):
            assert_close((one.weight, one.threshold), (other.weight, other.threshold))
        rnn.reset_state()
        twin.reset_state()


def test_a_layer_keeps_second_traces_only_while_it_may_need_them():
    rnn, x, partial = partly_read(stateful=True)
    model, counts = th.Feedback(rnn), []
    for credit in partial, partial + 1, partial, partial:
        teach(model, x, credit)
        counts += [traces.values.shape[1] for traces in rnn.last_record.earlier[1]]
    assert counts == [2, 1, 2]
