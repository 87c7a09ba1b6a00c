"""Hooks on the synapses of a recurrent layer, and torch's transforms of it."""

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.testing import assert_close

import torch_hebb as th

X = torch.rand(2, 6, 4, generator=torch.Generator().manual_seed(0))
SPARED = torch.tensor([1.0, 0, 1, 0])
both = pytest.mark.parametrize("name", ["input", "recurrent"])


def layer(**options):
    return th.DilutedRNN(4, 4, dt=0.05, seed=0, **options)


@both
@pytest.mark.parametrize("neurons", [None, th.neurons.ConductanceLIF()])
def test_a_hook_before_the_synapses_silences_their_sources(name, neurons):
    hooked, cut = layer(neurons=neurons), layer(neurons=neurons)
    handle = getattr(hooked, name).register_forward_pre_hook(lambda _, x: x[0] * SPARED)
    getattr(cut, name).weight.mul_(SPARED)
    assert_close((hooked(X), hooked.state), (cut(X), cut.state))
    handle.remove()
    assert hooked(X).equal(layer(neurons=neurons)(X))


@both
def test_a_hook_after_the_synapses_sets_their_current(name):
    hooked, cut = layer(), layer()
    getattr(hooked, name).register_forward_hook(lambda _, x, current: current * SPARED)
    getattr(cut, name).weight.mul_(SPARED[:, None])
    assert_close(hooked(X), cut(X))
    with pytest.raises(RuntimeError, match="register_forward_pre_hook"):
        th.Feedback(hooked)(X)
    with pytest.raises(RuntimeError, match="cannot be compiled or exported"):
        torch.export.export(hooked.eval(), (X,))


@both
def test_silenced_synapses_learn_nothing_and_pass_no_credit(name):
    below, rnn = th.DilutedLinear(4, 4, activation=nn.Tanh(), seed=1), layer()
    model = th.Feedback(nn.Sequential(below, rnn), rule=th.rules.ThreeFactor(0.5))
    synapses = getattr(rnn, name)
    synapses.register_forward_pre_hook(lambda _, x: x[0] * SPARED)
    before = synapses.weight.clone(), below.weight.clone()
    model.set_credit(torch.ones_like(model(X)))
    th.modulate(model, 1)
    assert (synapses.weight != before[0]).any(0).equal(SPARED > 0)
    assert (below.weight != before[1]).any(1).equal((SPARED > 0) | (name == "recurrent"))


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # by torch's own code
def test_it_passes_vmap_forward_derivatives_and_an_export_for_any_batch():
    rnn, ones = layer().eval(), torch.ones_like(X)
    assert_close(torch.vmap(rnn)(torch.stack([X, 2 * X])), torch.stack([rnn(X), rnn(2 * X)]))
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(rnn(forward_ad.make_dual(X, ones))).tangent
    assert_close(tangent, torch.autograd.functional.jvp(rnn, X, ones)[1])
    program = torch.export.export(rnn, (X,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert_close(program.module()(X.repeat(3, 1, 1)), rnn(X).repeat(3, 1, 1))
