"""The dynamics of the recurrent layer, its state, and what it refuses."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence, unpack_sequence
from torch.testing import assert_close

import torch_hebb as th
from torch_hebb.synapses import spectrum


def layer(**options):
    settings = {"dilution": 0.4, "tau": (0.02, 0.2), "seed": 0, "dtype": torch.float64}
    return th.DilutedRNN(3, 12, **settings | options)


def inputs(*shape):
    return torch.randn(*shape, 3, generator=torch.Generator().manual_seed(1), dtype=torch.float64)


def by_hand(rnn, trial, x=0):
    u, j = (each.weight_matrix().to_dense() for each in rnn.projections)
    x, rates = x + torch.zeros_like(rnn.tau), []
    for step in trial:
        x = x + rnn.dt / rnn.tau * (j @ rnn.activation(x.clone()) + u @ step + rnn.bias - x)
        rates.append(rnn.activation(x.clone()))
    return torch.stack(rates)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sparse": True, "input_dilution": 0.5},
        {"dtype": torch.float32},
        {"activation": nn.ReLU(inplace=True)},
        {"activation": th.Tanh(gain=2)},
        {"tau": 0.01},
    ],
    ids=str,
)
def test_the_rates_follow_the_equation_and_are_held_through_the_padding(options, compiled):
    rnn, lengths = layer(**options), [9, 4, 1]
    x = inputs(3, 9).to(rnn.tau)
    x[1, 4:] = torch.nan
    with th.use_compiled(compiled):
        rates = rnn(x, lengths)
    for trial, length, result in zip(x, lengths, rates, strict=True):
        assert_close(result[:length], by_hand(rnn, trial[:length]))
        assert (result[length:] == result[length - 1]).all()


@pytest.mark.parametrize("compiled", [True, False])
def test_an_absent_synapse_never_conducts(compiled):
    rnn = layer()
    expected = rnn(inputs(1, 5))
    rnn.recurrent.weight[~rnn.recurrent.mask] = torch.nan
    with th.use_compiled(compiled):
        assert_close(rnn(inputs(1, 5)), expected)


def test_packed_trials_come_back_packed():
    rnn, trials = layer(), [inputs(n) for n in (2, 7, 7, 4)]
    packed = rnn(pack_sequence(trials, enforce_sorted=False))
    expected = [by_hand(rnn, trial) for trial in trials]
    assert_close(unpack_sequence(packed), expected)
    assert_close(th.LastStep()(packed), torch.stack([rates[-1] for rates in expected]))


def test_steps_and_chunks_continue_a_trial():
    x, rnn = inputs(2, 8), layer()
    whole = rnn(x)
    assert_close(rnn(x), whole)
    rnn(x[:, :7])
    assert_close(rnn.step(x[:, 7]), whole[:, 7])
    rnn = layer(stateful=True)
    assert_close(torch.cat([rnn(x[:, :3]), rnn(x[:, 3])[:, None], rnn(x[:, 4:])], 1), whole)
    assert_close(rnn.state.tanh(), whole[:, -1])


def test_the_state_can_be_set_and_reset():
    x, rnn, start = inputs(2, 4), layer(), torch.ones(2, 12)
    rnn.state = start
    assert_close(rnn(x)[1], by_hand(rnn, x[1], start[1]))
    kept = rnn.state[0].clone()
    rnn.reset_state(torch.tensor([False, True]))
    expected = torch.cat([by_hand(rnn, x[0, :1], kept), by_hand(rnn, x[1, :1])])
    assert_close(rnn.step(x[:, 0]), expected)
    rnn.reset_state()
    assert rnn.state is None


def test_time_constants_are_spread_logarithmically():
    tau = th.DilutedRNN(1, 3, tau=(0.01, 1), seed=0).tau
    assert_close(tau.sort().values, torch.tensor([0.01, 0.1, 1]))


@pytest.mark.parametrize("sparse", [False, True])
def test_gain_and_spectral_radius(sparse, monkeypatch):
    def build(**scale):
        return th.DilutedRNN(1, 200, dilution=0.8, sparse=sparse, seed=0, **scale).recurrent

    assert build(gain=1.5).spectral_radius() == pytest.approx(1.5, rel=0.1)
    recurrent = build(spectral_radius=0.9)
    recurrent.reset_parameters()
    matrix = recurrent.weight_matrix().to_dense()
    assert torch.linalg.eigvals(matrix).abs().max() == pytest.approx(0.9, rel=1e-4)
    monkeypatch.setattr(spectrum, "MOST_EXACT", 0)
    assert recurrent.spectral_radius() == pytest.approx(0.9, rel=0.01)


@pytest.mark.parametrize("dt", [0.002, 0.02])
def test_noise_has_its_stated_size_at_any_step_and_stops_in_evaluation(dt):
    rnn = layer(gain=0, threshold=0, noise=0.3, dt=dt, tau=0.02, activation=nn.Identity())
    silence = torch.zeros(200, 40, 3)
    assert rnn(silence)[:, -1].std() == pytest.approx(0.3, rel=0.05)
    assert not rnn.eval()(silence).any()


def test_kicks_have_their_stated_rate_and_size():
    rnn = layer(gain=0, threshold=0, kick_rate=10, kick_size=2, tau=0.01, activation=nn.Identity())
    x = rnn(torch.zeros(20, 100, 3))
    assert (x != 0).double().mean() == pytest.approx(0.1, rel=0.1)
    assert x[x != 0].aminmax() == pytest.approx((-2, 2), abs=0.05)


def test_copies_and_saved_states_draw_the_same_noise():
    rnn, x = layer(noise=0.1, kick_rate=5), inputs(2, 6)
    first = rnn(x)
    loaded = layer(noise=0.1, kick_rate=5, seed=9)
    loaded.load_state_dict(rnn.state_dict())
    others = loaded, copy.deepcopy(rnn), pickle.loads(pickle.dumps(rnn))
    second = rnn(x)
    assert not first.equal(second)
    assert all(other(x).equal(second) for other in others)


def test_it_behaves_as_a_torch_module():
    rnn, x = layer().eval(), inputs(2, 4)
    expected = rnn(x)
    assert torch.autograd.gradcheck(rnn, x[:1].clone().requires_grad_())
    assert_close(torch.export.export(rnn, (x,)).module()(x), expected)
    assert rnn(x[:0], torch.zeros(0, dtype=torch.long)).shape == (0, 4, 12)
    assert_close(rnn.bfloat16()(x), expected.bfloat16(), atol=0.05, rtol=0)
    deferred = layer(device="meta")
    assert deferred(x.to("meta")).shape == expected.shape
    deferred.to_empty(device="cpu").reset_parameters()
    assert_close(deferred(x), expected)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: layer(dt=0.03), "at most the fastest time constant, 0.02 s"),
        (lambda: layer(dt=0), "dt must be positive"),
        (lambda: layer(tau=(0, 1)), "tau must be positive"),
        (lambda: layer(tau=torch.ones(5)), "each of the 12 neurons"),
        (lambda: layer(gain=1, spectral_radius=1), "either gain or spectral_radius"),
        (lambda: layer(spectral_radius=5, bounds=(-0.1, 0.1)), "beyond bounds"),
        (lambda: layer(spectral_radius=1, dilution=0, mask=torch.zeros(12, 12)), "no loop"),
        (lambda: layer(hebbian=th.rules.Miconi()), "set kick_rate"),
        (lambda: layer()(inputs(5)), r"shape \(batch, time, 3\)"),
        (lambda: layer()(inputs(2, 0)), r"shape \(batch, time, 3\)"),
        (lambda: layer().step(inputs(2, 1)), r"shape \(batch, 3\)"),
        (lambda: layer()(inputs(2, 5) / 0), "must be finite"),
        (lambda: layer()(inputs(2, 5), [5, 6]), "from 1 to 5"),
        (lambda: layer()(inputs(2, 5), [0, 5]), "from 1 to 5"),
        (lambda: layer()(inputs(2, 5), [5]), "each of the 2 trials"),
        (lambda: layer()(inputs(2, 5), [0.05, 0.02]), "whole number"),
        (lambda: layer()(pack_sequence([inputs(2)]), [2]), "its own lengths"),
        (lambda: setattr(layer(), "state", torch.zeros(12)), r"shape \(batch, 12\)"),
        (lambda: th.LastStep()(torch.ones(2, 5)), r"\(batch, time, features\)"),
    ],
)
def test_bad_input_is_refused(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse()


def test_a_state_or_a_step_that_no_longer_fits_is_refused():
    rnn = layer(stateful=True)
    rnn(inputs(2))
    with pytest.raises(ValueError, match=r"2 trials, but the input has 3; call reset_state"):
        rnn(inputs(3))
    with pytest.raises(ValueError, match="one bool for each"):
        rnn.reset_state(torch.tensor([0, 1]))
    rnn.tau[4] = 0.001
    with pytest.raises(ValueError, match="fastest time constant"):
        rnn(inputs(2))


def test_rates_that_run_away_change_nothing():
    rnn = layer(activation=nn.Identity(), spectral_radius=5, stateful=True)
    model = th.Feedback(
        nn.Sequential(rnn, th.LastStep(), th.DilutedLinear(12, 2, activation=th.Choice()))
    )
    model(inputs(1, 2))
    before, state = copy.deepcopy(model.state_dict()), rnn.state
    with pytest.raises(th.DivergenceError, match=r"ran away at step \d+ of 500"):
        model(inputs(1, 500))
    with pytest.raises(RuntimeError, match="no activity"):
        th.reinforce(model, 1)
    assert_close((model.state_dict(), rnn.state), (before, state), rtol=0, atol=0)
