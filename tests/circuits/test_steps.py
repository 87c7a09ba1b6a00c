"""What one step does, against calculations by hand, on both paths."""

import math
from dataclasses import dataclass

import pytest
import torch
from torch.testing import assert_close

import torch_hebb as th
from torch_hebb.neurons import LIF, CurrentLIF, NeuronModel, ShortTermPlasticity

pytestmark = pytest.mark.usefixtures("path")


@dataclass(frozen=True)
class Meter(NeuronModel):
    receptors = ("e", "i")

    def rest(self):
        return {"e": 0.0, "minus": 0.0, "total": 0.0}

    def step(self, state, current, dt):
        return current[0] - current[1], (*current, state[2])


def linked(weights, target, times=(0.002,), neurons=(0,), layer=None, **options):
    weights = torch.tensor(weights, dtype=torch.float64)
    layer = th.DilutedLinear(*weights.shape[::-1], **layer or {}).double()
    layer.set_weights(weights)
    populations = {
        "a": th.SpikeInput(weights.shape[1], times, neurons),
        "b": th.Population(len(weights), target),
    }
    return th.Circuit(populations, [th.Projection("a", "b", layer, **options)])


@pytest.mark.parametrize("delay", [0, 1, 4])
def test_a_spike_arrives_one_step_later_plus_its_delay(delay):
    circuit = linked([[2.0], [-3.0]], Meter(), delay=delay / 1000, gain=0.5)
    expected = torch.zeros(10, 2).double()
    expected[3 + delay] = torch.tensor([1, -1.5])
    assert_close(circuit.run(0.01, record="b").outputs("b"), expected)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("receptor", "expected"), [(None, (2, 3)), ("e", (-1, 0)), ("i", (0, -1))])
def test_a_receptor_gets_the_sum_and_else_each_sign_has_its_own(receptor, expected, sparse):
    circuit = linked([[2.0, -3.0]], Meter(), (0, 0), (0, 1), {"sparse": sparse}, receptor=receptor)
    circuit.run(0.002)
    assert (circuit.state["b.e"].item(), circuit.state["b.minus"].item()) == expected


def test_a_variable_jumps_by_the_weight_and_a_threshold_is_a_current():
    circuit = linked([[0.25]], Meter(), (0, 0.001, 0.0019), (0, 0, 0), receptor="total")
    assert circuit.run(0.004, record="b.total")["b.total"].flatten().tolist() == [
        0,
        0.25,
        0.75,
        0.75,
    ]
    circuit = linked([[1.0]], Meter(), layer={"threshold": 0.5})
    assert circuit.run(0.004, record="b")["b"].flatten().tolist() == [-0.5, -0.5, -0.5, 0.5]


def test_a_delay_may_be_shortened_between_runs():
    circuit = linked([[1.0]], Meter(), [k / 1000 for k in range(9)], [0] * 9, delay=0.005)
    circuit.run(0.008)
    circuit.projections.a_to_b.delay = 0.001
    assert circuit.run(0.004, record="b")["b"].flatten().tolist() == [1, 1, 1, 0]


def test_a_refractory_neuron_ignores_jumps():
    circuit = linked(
        [[2.0]], LIF(refractory=0.003), [k / 1000 for k in range(9)], [0] * 9, receptor="v"
    )
    times, _ = circuit.run(0.01, record="b").spikes("b")
    assert times.tolist() == pytest.approx([0.001, 0.005, 0.009])


@pytest.mark.parametrize(
    "current",
    [2, [1.0, 2, 3], torch.rand(4, 1), torch.rand(4, 3).numpy(), torch.eye(4, 3).to_sparse()],
)
def test_input_from_outside_acts_at_once(current):
    circuit = th.Circuit({"m": th.Population(3, Meter())})
    found = circuit.run(0.004, {"m": current, "m.i": 0.5}, ["m"]).outputs("m")
    assert_close(found, torch.as_tensor(current).to_dense().expand(4, 3) - 0.5)


def test_recorded_spikes_keep_their_steps_over_several_runs():
    times = torch.arange(1000) * 0.001  # in float32, where half of them lie before their step
    circuit = th.Circuit({"a": th.SpikeInput(1, times, [0] * 1000)})
    parts = [circuit.run(0.25, record="a") for _ in range(5)]
    assert (
        torch.cat([each["a"].to_dense() for each in parts]).flatten().tolist()
        == [1] * 1000 + [0] * 250
    )
    assert_close(parts[1].spikes("a")[0], times[250:500].double(), rtol=0, atol=1e-6)


@pytest.mark.parametrize("dt", [0.001, 0.0002])
def test_rates_and_noise_do_not_depend_on_the_step(dt):
    populations = {
        "driven": th.Population(1, CurrentLIF(bias=2.0)),
        "noisy": th.Population(4000, LIF(threshold=100.0), noise=0.3),
        "synaptic": th.Population(4000, CurrentLIF(threshold=100.0), noise=0.3),
        "poisson": th.PoissonInput(4000, 30.0),
    }
    circuit = th.Circuit(populations, dt=dt)
    recording = circuit.run(0.1, {"poisson": 20}, ["driven", "poisson"])
    period = recording.spikes("driven")[0].diff().mean().item()
    assert period == pytest.approx(0.002 + 0.02 * math.log(2), abs=dt)
    for name in "noisy.v", "synaptic.v":
        assert circuit.state[name].std().item() == pytest.approx(0.3, rel=0.06)
    assert abs(circuit.state["noisy.v"].mean()) < 0.02
    counts = 0.1 * recording.rates("poisson")
    assert (counts.mean().item(), counts.var().item()) == pytest.approx(
        (5, 5 * (1 - 50 * dt)), rel=0.07
    )


def test_terminals_depress_and_facilitate():
    def responses(release):
        circuit = linked([[1.0]], Meter(), (0, 0.02), (0, 0), release=release)
        return circuit.run(0.03, record="b")["b"][[1, 21], 0].tolist()

    assert responses(ShortTermPlasticity()) == pytest.approx([1, 1 - 0.5 * math.exp(-0.02 / 0.8)])
    u, x = 0.1 + 0.9 * 0.1 * math.exp(-0.02), 1 - 0.1 * math.exp(-0.2)
    assert responses(ShortTermPlasticity(0.1, 0.1, 1.0)) == pytest.approx([1, u * x / 0.1])


def test_a_rule_sees_what_arrived_and_the_new_output():
    layer = {"hebbian": th.rules.PairSTDP(0.5)}
    circuit = linked([[0.0]], LIF(), layer=layer, delay=0.003)
    recording = circuit.run(0.02, {"b": 100 * torch.eye(20)[:, 10:11]}, ["a_to_b"], every=0.01)
    assert recording["a_to_b"].flatten().tolist() == pytest.approx([0, 0.5 * math.exp(-4 / 20)])
    assert recording.times.tolist() == pytest.approx([0.01, 0.02])


def test_dopamine_that_comes_later_still_finds_the_pairing():
    circuit = linked([[0.0]], LIF(), layer={"hebbian": th.rules.dopamine_stdp(0.1, tau=0.1)})
    weight = circuit.projections.a_to_b.layer.weight
    circuit.run(0.1, {"b": 100 * torch.eye(100)[:, 3:4]})
    assert weight.item() == 0
    circuit.run(0.005, signal=[0, 0, 0, 2, 0])
    assert weight.item() == pytest.approx(2 * 0.1 * math.exp(-1))


def test_no_rule_acts_in_evaluation_and_a_default_rule_never_does():
    for circuit in (
        linked([[50.0]], LIF(), layer={"hebbian": th.rules.PairSTDP()}).eval(),
        linked([[50.0]], LIF()),
    ):
        assert circuit.run(0.01, record="b").rates("b").item() == 100
        assert circuit.projections.a_to_b.layer.weight.item() == 50


@pytest.mark.parametrize("model", [LIF(), th.neurons.Leaky(0.01, torch.sigmoid), CurrentLIF()])
def test_one_population_onto_itself_is_a_recurrent_layer(model):
    rnn = th.DilutedRNN(3, 12, neurons=model, dt=0.002, gain=3, dtype=torch.float64).eval()
    x = 3 * torch.rand(2, 30, 3).double()
    rnn.input.weight.abs_(), rnn.input.threshold.zero_(), rnn.recurrent.threshold.zero_()
    current = rnn.input.drive(x)
    loop = th.DilutedLinear(12, 12).double()
    loop.set_weights(rnn.recurrent.weight_matrix())
    circuit = th.Circuit({"P": th.Population(12, model)}, [th.Projection("P", "P", loop)], dt=0.002)
    assert rnn(x).any()
    assert_close(circuit(current), rnn(x))
