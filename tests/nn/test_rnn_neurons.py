"""A recurrent layer with other neurons: what it computes, what it learns, and its state."""

import copy
import pickle
from dataclasses import dataclass

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hebb as th
from torch_hebb.neurons import LIF, AdaptiveLIF, ConductanceLIF, Izhikevich, Leaky

PLAIN = th.rules.ThreeFactor(0.5)


@dataclass(frozen=True)
class Adaptive(th.neurons.NeuronModel):
    tau: float = 0.02

    def rest(self):
        return {"v": 0.0, "a": 0.0}

    def step(self, state, current, dt):
        v, a = state
        v = v + dt / self.tau * (current - a - v)
        spike = th.neurons.spike(v - 1)
        return spike, (v * (1 - spike), 0.99 * a + 0.1 * spike)


MODELS = [Adaptive(), LIF(tau=torch.linspace(0.005, 0.02, 8)), AdaptiveLIF(), Izhikevich()]
every_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


def layer(model, **options):
    gains = {"input_gain": 40 if isinstance(model, Izhikevich) else 10, "gain": 5}
    settings = {"dt": 0.001, "dilution": 0.3, "seed": 0, "dtype": torch.float64, **gains}
    return th.DilutedRNN(3, 8, neurons=model, **settings | options)


def draw(*shape):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def by_hand(rnn, x, u, j):
    """The outputs, with a gradient that crosses no recurrent synapse."""
    model, output, outputs = rnn.neurons.to(x), x.new_zeros(len(x), 8), []
    state = tuple(output + value for value in model.rest().values())
    for step in x.unbind(1):
        current = step @ u.T + output.detach() @ j.T + rnn.bias
        output, state = model.step(state, current, rnn.dt)
        outputs.append(output)
    return torch.stack(outputs, 1)


def teach(model, x, credit, **options):
    output = model(x, **options)
    model.set_credit(credit)
    th.modulate(model, 1)
    return output


@every_model
@pytest.mark.parametrize("sparse", [False, True])
def test_the_change_is_the_gradient_within_each_neuron(model, sparse):
    rnn, x, credit = layer(model, sparse=sparse), draw(2, 30, 3), draw(2, 30, 8) - 0.5
    credit[1, 20:] = 0
    before = [each.weight_matrix().to_dense().requires_grad_() for each in rnn.projections]
    expected = by_hand(rnn, x, *before)
    (expected * credit).sum().backward()
    spikes = teach(th.Feedback(rnn, rule=PLAIN), x, credit, lengths=[30, 20])
    assert spikes[0].equal(expected[0])
    assert spikes[1, :20].equal(expected[1, :20])
    assert spikes.sum() > 2
    for each, old in zip(rnn.projections, before, strict=True):
        change = 0.5 * old.grad * each.mask.to_dense() / each.active_inputs[:, None]
        assert_close(each.weight_matrix().to_dense() - old, change)


@pytest.mark.parametrize("model", [*MODELS, ConductanceLIF()], ids=lambda k: type(k).__name__)
@pytest.mark.parametrize("sparse", [False, True])
def test_traces_carry_every_variable_from_pass_to_pass(model, sparse):
    x, credit = draw(2, 24, 3), draw(2, 24, 8)
    credit[:, :17] = 0
    whole, chunked = (th.Feedback(layer(model, sparse=sparse, stateful=True)) for _ in range(2))
    spikes = teach(whole, x, credit)
    parts = (
        chunked(x[:, :16]),
        chunked(x[:, 16])[:, None],
        teach(chunked, x[:, 17:], credit[:, 17:]),
    )
    assert torch.cat(parts, 1).equal(spikes)
    assert_close(chunked.state_dict(), whole.state_dict())


def test_the_layers_own_neurons_are_the_leaky_model():
    own = th.DilutedRNN(3, 8, seed=0, dtype=torch.float64)
    given = th.DilutedRNN(3, 8, neurons=Leaky(own.tau), seed=0, dtype=torch.float64)
    given.load_state_dict(own.state_dict(), strict=False)
    assert type(own.neurons) is Leaky
    rates = [teach(th.Feedback(each), draw(2, 9, 3), draw(2, 9, 8)) for each in (own, given)]
    assert_close(*rates)
    assert_close(own.recurrent.weight, given.recurrent.weight)


def test_weights_of_each_sign_open_their_own_conductance():
    rnn = th.DilutedRNN(2, 1, neurons=ConductanceLIF(), dt=0.01, threshold=0.0)
    rnn.input.weight.copy_(torch.tensor([[3.0, -4.0]]))
    rnn(torch.ones(1, 30, 2))
    assert rnn.state[0, :, 0].tolist() == pytest.approx([-1 / 3.5, 0, 0.5, 2, 0], abs=1e-5)


@pytest.mark.parametrize("model", [LIF(), AdaptiveLIF(), ConductanceLIF()], ids=repr)
@pytest.mark.parametrize("dt", [0.001, 0.01])
@pytest.mark.parametrize("level", [0, 1])
def test_the_default_neurons_fire_at_a_sensible_rate(model, dt, level):
    rnn = th.DilutedRNN(2, 100, neurons=model, dt=dt, seed=0)
    assert 2 < rnn(level * draw(1, round(0.2 / dt), 2)).mean() / dt < 60


class Counting(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.rnn = th.DilutedRNN(2, 30, dt=0.005, seed=0, **options)
        self.choice = th.DilutedLinear(30, 2, activation=th.Choice(), plastic=False, seed=0)

    def forward(self, x):
        return self.choice(self.rnn(x).sum(1))


@pytest.mark.parametrize("model", [Adaptive(), ConductanceLIF()], ids=lambda k: type(k).__name__)
def test_spiking_neurons_learn_from_reward_behind_a_fixed_read_out(model):
    network, x = th.Feedback(Counting(neurons=model)), draw(61, 16, 1, 2).expand(-1, -1, 10, -1)
    labels, test = x[:, :, 0].argmax(-1), slice(0, 8)

    def accuracy():
        right = network.eval()(x[test].flatten(0, 1)).argmax(1) == labels[test].flatten()
        network.train()
        return right.float().mean()

    assert accuracy() < 0.7
    for batch, wanted in zip(x[8:], labels[8:], strict=True):
        th.reinforce(network, network(batch).argmax(1) == wanted)
    assert accuracy() > 0.85


@pytest.mark.parametrize("model", [None, AdaptiveLIF()])
def test_the_state_of_training_is_saved_and_goes_on(model):
    x, rnn = draw(2, 40, 3), layer(model, stateful=True)
    whole = layer(model)(x)
    rnn(x[:, :20])
    rnn.eval()(x)
    loaded = layer(model, stateful=True, seed=1)
    loaded.load_state_dict(rnn.state_dict())
    for each in loaded, copy.deepcopy(rnn), pickle.loads(pickle.dumps(rnn)):
        assert_close(each.train()(x[:, 20:]), whole[:, 20:])
    first, state = rnn.advance(x[:, :25])
    assert_close(torch.cat([first, rnn.advance(x[:, 25:], state)[0]], 1), whole)
    rnn.reset_state(torch.tensor([False, True]))
    assert_close(rnn(x)[1], whole[1])
    assert "state" not in layer(model).state_dict()
    with pytest.raises(RuntimeError, match="stored state"):
        loaded.load_state_dict(rnn.state_dict() | {"state": torch.zeros(2, 8)})


class Drifting(nn.Module):
    offset = 0.0

    def forward(self, x):
        self.offset += 0.1
        return x.tanh() + self.offset


def test_an_activation_is_called_once_a_step_and_one_with_a_memory_cannot_learn():
    whole, stepped = (layer(None, activation=Drifting(), stateful=True) for _ in range(2))
    x = draw(2, 5, 3)
    assert_close(torch.stack([stepped(step) for step in x.unbind(1)], 1), whole(x))
    with pytest.raises(TypeError, match=r"activation Drifting.*NeuronModel"):
        teach(th.Feedback(whole), x, draw(2, 5, 8))


@dataclass(frozen=True)
class Faulty(th.neurons.NeuronModel):
    as_number: bool = False

    def rest(self):
        return {"v": 0.0}

    def step(self, state, current, dt):
        return (current > 0).to(current) if self.as_number else current > 0, (current,)


@pytest.mark.parametrize(
    ("misuse", "error", "message"),
    [
        (lambda: layer(LIF), TypeError, "must be a NeuronModel"),
        (lambda: layer(LIF(), tau=0.1), ValueError, "for leaky neurons"),
        (lambda: layer(LIF(), activation=nn.ReLU()), ValueError, "for leaky neurons"),
        (lambda: setattr(layer(LIF()), "tau", 0.1), AttributeError, "no tau"),
        (lambda: setattr(layer(None), "neurons", LIF()), AttributeError, "build another"),
        (lambda: setattr(layer(LIF()), "state", torch.zeros(2, 8)), ValueError, "batch, 3, 8"),
        (lambda: layer(Izhikevich(), noise=1)(draw(1, 2, 3)), ValueError, "field tau"),
        (lambda: layer(Faulty())(draw(1, 2, 3)), TypeError, "Faulty.step must return"),
        (
            lambda: teach(th.Feedback(layer(Faulty(True))), draw(1, 2, 3), draw(1, 2, 8)),
            TypeError,
            "no slope",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(misuse, error, message):
    with pytest.raises(error, match=message):
        misuse()
