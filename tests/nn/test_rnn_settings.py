"""The recurrent layer's hooks, the settings that are set later, and the size of its weights."""

import copy
from dataclasses import dataclass

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hebb as th

X = torch.randn(2, 5, 3, generator=torch.Generator().manual_seed(0))


@dataclass(frozen=True)
class Coincidence(th.rules.Rule):
    rate: float

    def factors(self, activity):
        return th.rules.Factors(post=activity.post, pre=activity.pre)


def layer(**options):
    return th.DilutedRNN(3, 8, seed=0, **options)


@pytest.mark.parametrize(("slot", "reward"), [("hebbian", 1), ("anti_hebbian", 0)])
def test_each_hook_applies_its_own_rule_to_both_projections(slot, reward):
    rnn = layer(hebbian=Coincidence(0.1), anti_hebbian=Coincidence(0.3))
    before, twin = copy.deepcopy(rnn), copy.deepcopy(rnn)
    rates, _ = rnn(X), twin(X)
    getattr(rnn, f"{slot}_update")()
    th.reinforce(twin, reward)
    assert_close(rnn.state_dict(), twin.state_dict())
    rate = getattr(rnn, slot).rate / rnn.input.active_inputs[:, None]
    expected = rate * torch.einsum("bti,btj->ij", rates, X)
    assert_close(rnn.input.weight - before.input.weight, expected)
    assert not rnn.recurrent.weight.equal(before.recurrent.weight)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tau", 0.05),
        ("tau", torch.tensor(0.05)),
        ("dt", 0.05),
        ("noise", 0.3),
        ("activation", nn.Softsign()),
        ("hebbian", th.rules.BCM()),
        ("hebbian", None),
        ("reduction", "mean"),
        ("plastic", False),
    ],
    ids=str,
)
def test_a_setting_that_is_set_later_acts_as_in_the_constructor(name, value):
    rules = {"hebbian": th.rules.Oja(), "anti_hebbian": Coincidence(0.01)}
    later, built = layer(**rules), layer(**rules | {name: value})
    setattr(later, name, value)
    later.recurrent.threshold.copy_(built.recurrent.threshold)  # which is drawn after the taus
    assert_close(later(X), built(X))
    for rnn in later, built:
        th.reinforce(rnn, 0.5)
    assert_close(*([each.weight for each in rnn.projections] for rnn in (later, built)))


def test_the_input_synapses_may_have_a_rule_of_their_own():
    rules = [th.rules.NormalizedThreeFactor(rate) for rate in (0.1, 0.004)]
    rnn = th.Feedback(layer(input_hebbian=rules[0], hebbian=rules[1]))[0]
    assert [each.hebbian for each in rnn.projections] == rules


@pytest.mark.parametrize("name", ["gain", "mask", "input_gain", "dilution", "hidden_size", "lr"])
def test_a_setting_that_would_have_no_effect_is_refused(name):
    with pytest.raises(AttributeError, match=name):
        setattr(layer(), name, 0.5)


@pytest.mark.parametrize("sparse", [False, True])
def test_gains_do_not_count_unconnected_neurons(sparse):
    mask = (torch.arange(200) < 20)[:, None].repeat(1, 200)
    rnn = th.DilutedRNN(200, 200, input_mask=mask, mask=mask, input_gain=3, sparse=sparse, seed=0)
    lengths = [each.weight_matrix().to_dense()[:20].norm(dim=1).mean() for each in rnn.projections]
    assert lengths == pytest.approx([3, 1], rel=0.05)


@pytest.mark.parametrize(("synapses", "radius"), [(1099, 0), (1100, 0.7)], ids=["chain", "ring"])
def test_the_spectral_radius_of_a_long_chain_and_of_a_ring(synapses, radius):
    pre = torch.arange(synapses)
    edges = th.functional.from_edges(1100, pre=pre, post=(pre + 1) % 1100, weights=[0.7] * synapses)
    recurrent = th.DilutedRNN(1, 1100, mask=edges.bool(), sparse=True).recurrent
    recurrent.set_weights(edges)
    assert recurrent.spectral_radius() == pytest.approx(radius)


def test_a_spectral_radius_that_cannot_be_estimated_is_refused():
    pre, weights = torch.arange(1101) % 1100, torch.tensor([2.0] * 550 + [0.5] * 551)
    post = torch.cat([pre[1:], torch.tensor([500])])  # a long ring, with one short cut
    edges = th.functional.from_edges(1100, pre=pre, post=post, weights=weights)
    recurrent = th.DilutedRNN(1, 1100, mask=edges.bool(), sparse=True).recurrent
    recurrent.set_weights(edges)
    with pytest.raises(ValueError, match="did not converge"):
        recurrent.set_spectral_radius(1.0)
