"""What a model keeps between passes, or writes into its arguments, inside a credit scheme."""

import gc
import weakref
from collections import deque

import pytest
import torch
from torch import nn

import torch_hebb as th

each_scheme = pytest.mark.parametrize("scheme", [th.Feedback, th.Perturbation])


class Net(nn.Module):
    def __init__(self, middle=lambda m, h: h, end=lambda y: y):
        super().__init__()
        self.low = th.DilutedLinear(4, 6, activation=nn.Identity(), seed=0)
        self.top = th.DilutedLinear(6, 3, activation=nn.Identity(), seed=1)
        self.norm, self.middle, self.end = nn.BatchNorm1d(6), middle, end
        self.register_buffer("trace", torch.zeros(5, 6))
        self.last, self.steps, self.past = torch.zeros(5, 6), 0, deque([torch.zeros(5, 6)], 2)

    def forward(self, x, *more):
        return self.end(self.top(self.middle(self, self.low(x), *more).tanh()))


def rebound(m, h):
    m.last = h = h + 0.5 * m.last
    return h


def as_view(m, h):
    m.last = (h + 0.5 * m.last).T.T
    return m.last


def in_place(m, h):
    return m.trace.mul_(0.5).add_(h) + 0


def counted(m, h):
    m.steps += 1
    return h * m.steps


def delayed(m, h):
    m.past.append(h + m.past[0])
    return m.past[-1]


STATEFUL = rebound, as_view, in_place, counted, delayed, lambda m, h: m.norm(h)


@each_scheme
@pytest.mark.parametrize("middle", STATEFUL)
def test_a_call_of_the_wrapper_is_one_step_of_the_model(scheme, middle):
    plain, wrapped = Net(middle), Net(middle)
    model = scheme(wrapped)
    for x in torch.randn(4, 5, 4):
        torch.testing.assert_close(model(x), plain(x))
    torch.testing.assert_close(wrapped.norm.running_mean, plain.norm.running_mean)


def test_a_repeat_leaves_the_statistics_of_a_norm_in_a_sequence_alone():
    net = Net()
    th.Perturbation(nn.Sequential(net.low, net.norm, net.top))(torch.randn(5, 4))
    assert net.norm.num_batches_tracked == 1


@pytest.mark.parametrize("middle", STATEFUL)
def test_a_repeat_starts_from_the_state_that_the_pass_did(middle):
    model = th.Perturbation(Net(middle))
    for x in torch.randn(3, 5, 4):
        model(x)
    assert not model.tape.replay(lambda call, drive: drive)[0].any()


@pytest.mark.parametrize("middle", [rebound, as_view, in_place, delayed])
def test_a_state_that_is_carried_holds_no_earlier_pass_and_the_model_learns(middle):
    model, inputs = th.Feedback(nn.Sequential(net := Net(middle), th.Choice())), []
    for x in torch.randn(8, 5, 4):
        before = net.low.weight.clone()
        th.reinforce(model, model(x)[:, 0])
        inputs.append(weakref.ref(model.tape.calls[0].record.pre))
        assert not torch.equal(net.low.weight, before)
    gc.collect()
    assert sum(each() is not None for each in inputs) <= 3


@each_scheme
def test_what_forward_writes_into_its_arguments_reaches_the_caller_once(scheme):
    def cached(m, h, cache, seen, total):
        cache["h"] = h = h + cache.get("h", 0)
        seen.append(h)
        total += 1
        return h

    results = []
    for model in Net(cached), scheme(Net(cached)):
        results.append(given := ({}, [], torch.zeros(1)))
        for x in torch.arange(60.0).view(3, 5, 4).sin():
            model(x, *given)
    torch.testing.assert_close(*results)
    assert not results[1][0]["h"].requires_grad


def change_under_jitter(net):
    torch.manual_seed(0)
    model, before = th.Perturbation(nn.Sequential(net, th.Choice())), net.low.weight.clone()
    th.reinforce(model, model(torch.randn(5, 4))[:, 0])
    return net.low.weight - before


def test_an_activation_that_works_in_place_changes_nothing_under_jitter():
    apart, within = (
        change_under_jitter(Net(lambda m, h, f=f: f(h), f)) for f in (nn.SiLU(), nn.SiLU(True))
    )
    torch.testing.assert_close(apart, within)


def test_an_option_that_is_ruled_out_is_like_one_that_is_very_unlikely():
    last = torch.tensor([False, False, True])
    ruled_out, unlikely = (
        change_under_jitter(Net(end=lambda y, low=low: y.masked_fill(last, low)))
        for low in (-torch.inf, -1e4)
    )
    assert ruled_out.any()
    torch.testing.assert_close(ruled_out, unlikely)
