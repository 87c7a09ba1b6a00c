import math

import pytest
import torch

import torch_hebb as th
from torch_hebb.rules import InhibitorySTDP, PairSTDP, TripletSTDP, dopamine_stdp

DT = 0.001


def train(steps, length=100):
    return torch.zeros(length, 1).double().index_fill_(0, torch.tensor(steps).long(), 1)


def synapse(rule):
    layer = th.DilutedLinear(1, 1, hebbian=rule, time_dim=0).double()
    layer.weight.zero_()
    return layer


def change(rule, pre, post, *, length=100, chunk=None):
    layer = synapse(rule)
    for pair in zip(*(train(k, length).split(chunk or length) for k in (pre, post)), strict=True):
        layer.impose(*pair)
        layer.hebbian_update()
    return layer.weight.item()


@pytest.mark.parametrize("chunk", [None, 1, 7])
def test_pairs_follow_the_window_however_time_is_cut(chunk):
    rule = PairSTDP(0.5, 1.2, tau_plus=0.01, tau_minus=0.03, dt=DT)
    expected = 0.5 * (math.exp(-1.5) + math.exp(-0.5) - 1.2 * math.exp(-1))
    assert change(rule, [5, 15, 50], [20], chunk=chunk) == pytest.approx(expected)


def test_an_input_in_the_step_of_the_spike_came_first():
    assert change(PairSTDP(0.5, dt=DT), [3], [3]) == 0.5


def test_only_the_last_spike_counts_for_nearest_neighbours():
    rule = PairSTDP(1.0, dt=DT, nearest=True)
    assert change(rule, [0, 10], [30]) == pytest.approx(math.exp(-1))


def test_triplets_equal_a_hand_calculation():
    rule = TripletSTDP(2.0, (1, 3), (5, 7), (0.01, 0.02), (0.04, 0.08), dt=DT)
    post_pre_post = -math.exp(-10 / 40) * 5 + math.exp(-30 / 10) * (1 + 3 * math.exp(-40 / 80))
    assert change(rule, [10], [0, 40]) == pytest.approx(2 * post_pre_post)
    pre_post_pre = math.exp(-10 / 10) - math.exp(-30 / 40) * (5 + 7 * math.exp(-40 / 20))
    assert change(rule, [0, 40], [10]) == pytest.approx(2 * pre_post_pre)


def test_triplets_potentiate_only_at_high_rates():
    def pairings(hertz):
        post = [k * 1000 // hertz for k in range(10)]
        return change(TripletSTDP(dt=DT), [k + 10 for k in post], post, length=post[-1] + 11)

    assert pairings(10) < 0 < pairings(50)


@pytest.mark.parametrize("sign", [-1, 1])
def test_inhibition_grows_for_near_spikes_in_either_order(sign):
    rule = InhibitorySTDP(0.5, target=5, sign=sign, dt=DT)
    expected = pytest.approx(sign * 0.5 * (math.exp(-0.5) - 0.2))
    assert change(rule, [10], [20]) == expected
    assert change(rule, [20], [10]) == expected


def test_inhibition_rests_at_the_target_rate():
    layer = th.DilutedLinear(500, 3, hebbian=InhibitorySTDP(1, target=20, dt=DT), time_dim=0)
    layer.weight.zero_()
    periods = torch.tensor([100, 50, 25])
    layer.impose(torch.rand(2000, 500) < 0.02, torch.arange(2000)[:, None] % periods == 0)
    layer.hebbian_update()
    assert layer.weight.mean(1).tolist() == pytest.approx([16, 0, -32], abs=1.5)


def test_dopamine_turns_an_earlier_pairing_into_weight():
    layer = synapse(dopamine_stdp(0.1, tau=0.5))
    layer.hebbian = th.rules.chain(PairSTDP(0.1, dt=DT), *layer.hebbian.transforms)
    layer.impose(train([0]), train([20]))
    th.reinforce(layer, 0)
    assert layer.weight.item() == 0
    layer.impose(train([]), train([]))
    th.modulate(layer, -3)
    assert layer.weight.item() == pytest.approx(-3 * 0.1 * math.exp(-1) * math.exp(-0.1 / 0.5))
    assert set(layer.states) == {"hebbian", "hebbian.Eligibility"}
    assert set(layer.states["hebbian.Eligibility"]) == {"trace"}


def test_one_trace_cannot_take_a_signal_for_each_sample():
    layer = th.DilutedLinear(1, 1, hebbian=dopamine_stdp(), time_dim=1)
    layer.impose(torch.ones(2, 3, 1), torch.ones(2, 3, 1))
    with pytest.raises(ValueError, match="one signal for the whole batch"):
        th.modulate(layer, [0.0, 1.0])


def test_a_recurrent_layer_gives_the_step_and_a_bare_one_needs_it():
    rnn = th.DilutedRNN(2, 8, neurons=th.neurons.LIF(), dt=0.005, hebbian=PairSTDP())
    before = rnn.recurrent.weight.clone()
    for batch in 3, 2:
        rnn(3 * torch.rand(batch, 20, 2))
        th.modulate(rnn, 1.0)
    assert not torch.equal(rnn.recurrent.weight, before)
    with pytest.raises(ValueError, match="needs the step as dt="):
        change(PairSTDP(), [0], [1])
