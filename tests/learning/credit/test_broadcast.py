"""Credit for the neurons of a recurrent layer that the choice does not read."""

import copy
import itertools

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.data.tasks import MatchToSample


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
        return [self.rnn.step(step) for step in x.unbind(1)][-1]


@pytest.mark.parametrize("stepped", [False, True])
@pytest.mark.parametrize(("read", "share"), [(8, 1), (6, 0.75), (1, 0.5)])
def test_the_neurons_share_the_recurrent_step_of_those_that_are_read(read, share, stepped):
    rule = th.rules.NormalizedThreeFactor(0.01, decay=0)
    rnn = th.DilutedRNN(2, 8, hebbian=rule, seed=0, dtype=torch.float64)
    whole = copy.deepcopy(rnn)
    x, changes = torch.rand(1, 5, 2), []
    for layer, count in (rnn, read), (whole, 8):
        model = th.Feedback(Stepped(layer) if stepped else nn.Sequential(layer, th.LastStep()))
        before = [each.weight[0].clone() for each in layer.projections]
        model.set_credit(torch.ones_like(model(x)) * (torch.arange(8) < count))
        th.modulate(model, 1)
        changes.append(
            [k.weight[0] - old for k, old in zip(layer.projections, before, strict=True)]
        )
    torch.testing.assert_close(changes[0], [changes[1][0], share * changes[1][1]])
    assert changes[1][1].norm() > 1e-4
