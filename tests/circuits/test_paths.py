"""The compiled loop against the plain path, and runs that are cut against whole ones."""

import copy
import io
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hebb as th
from torch_hebb import rules
from torch_hebb.circuits import compiled, plain
from torch_hebb.rules import PairSTDP, SoftBounds, chain

SHAPE = 21, 18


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


@dataclass(frozen=True)
class Tagged(rules.Transform):
    def init(self, weight):
        return {"tag": torch.zeros_like(weight)}

    def update(self, change, weight, state):
        tag = 0.9 * state["tag"] + change
        return tag * (1 - weight), {"tag": tag}


def network(model=None, **options):
    def layer(*sizes, **more):
        return th.DilutedLinear(*sizes, dilution=0.5, sparse=options.get("sparse", False), **more)

    own = {"hebbian": PairSTDP(0.1), "bounds": (0, 4)} | options
    inward = th.DilutedLinear(*SHAPE[::-1], dilution=0.5, **own)
    inward.weight.abs_().mul_(3)
    populations = {
        "P": th.PoissonInput(SHAPE[1], 200 * torch.rand(SHAPE[1])),
        "E": th.Population(
            SHAPE[0], model or Adaptive(0.01 + 0.01 * torch.rand(SHAPE[0])), noise=0.2
        ),
        "I": th.Population(5, th.neurons.ConductanceLIF(bias=1.5)),
    }
    terminals = th.neurons.ShortTermPlasticity()
    projections = [
        th.Projection("P", "E", inward, delay=0.003),
        th.Projection("E", "I", layer(SHAPE[0], 5, gain=30), delay=0.001, release=terminals),
        th.Projection("I", "E", layer(5, SHAPE[0]), receptor="v"),
    ]
    return th.Circuit(populations, projections).double()


def go(circuit, steps, first=0):
    signal = torch.arange(first, first + steps).cos() / 10
    takes_signal = not circuit.projections.P_to_E.layer.hebbian.unsupervised
    record = {"E": None, "I": None, "E.v": [3, 1], "P_to_E": None}
    found = circuit.run(steps / 1000, {"E": 1.0}, record, signal=signal if takes_signal else None)
    return {name: found[name].to_dense() for name in record}


OPTIONS = {
    "pairs": lambda: {},
    "soft triplets": lambda: {"hebbian": chain(rules.TripletSTDP(10), SoftBounds(0, 4))},
    "inhibitory": lambda: {"hebbian": rules.InhibitorySTDP(0.1, sign=1)},
    "dopamine": lambda: {"hebbian": rules.dopamine_stdp()},
    "own transform": lambda: {"hebbian": chain(PairSTDP(), Tagged(), rules.Clip(0.01))},
    "sum of chains": lambda: {"hebbian": chain(PairSTDP(), Tagged()) + rules.Oja(1e-3)},
    "decay": lambda: {"hebbian": rules.Oja(1e-3), "bounds": None},
    "sliding threshold": lambda: {"hebbian": rules.BCM(0.1)},
    "stability": lambda: {"hebbian": rules.EnergySaving(0.1, rectify=True), "threshold": 0.1},
    "plateaus": lambda: {"hebbian": rules.btsp(0.001)},
    "some plastic": lambda: {"plastic": torch.rand(SHAPE) < 0.5},
    "costs": lambda: {"cost": 1 + torch.rand(SHAPE)},
    "own bounds": lambda: {"bounds": (0, 0.5 + torch.rand(SHAPE))},
    "beyond bounds": lambda: {"bounds": (0, 0.5)},
    "signs": lambda: {"excitatory": 0.8, "bounds": None, "hebbian": PairSTDP(0.5)},
    "izhikevich": lambda: {"model": th.neurons.Izhikevich(b=0.28)},
    "adaptive": lambda: {"model": th.neurons.AdaptiveLIF(tau=0.01 + 0.01 * torch.rand(SHAPE[0]))},
}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", OPTIONS)
def test_the_paths_agree(name, sparse, monkeypatch):
    fast = network(sparse=sparse, **OPTIONS[name]())
    slow, start = copy.deepcopy(fast), fast.projections.P_to_E.layer.weight.clone()
    with th.use_compiled(False):
        expected = go(slow, 40)
    monkeypatch.delattr(plain, "simulate")
    monkeypatch.setattr(compiled, "LOGGED", 3)
    parts = go(fast, 17), go(fast, 23, first=17)
    assert_close({name: torch.cat([each[name] for each in parts]) for name in expected}, expected)
    assert_close(fast.state_dict(), slow.state_dict())
    assert expected["E"].any()
    assert not torch.equal(start, expected["P_to_E"][-1])


def through_a_file(circuit):
    torch.save(circuit.state_dict(), file := io.BytesIO())
    fresh = network(hebbian=rules.dopamine_stdp(), sparse=True, model=Adaptive())
    fresh.populations["P"] = circuit.populations["P"]
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


@pytest.mark.parametrize(
    "keep", [through_a_file, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))]
)
def test_it_resumes_exactly_with_spikes_in_flight(path, keep):
    whole = network(hebbian=rules.dopamine_stdp(), sparse=True, model=Adaptive())
    cut = copy.deepcopy(whole)
    expected = go(whole, 40)
    go(cut, 20)
    assert len(cut.state_dict()["flight.P.keys"]) > 3
    found = go(cut := keep(cut), 20, first=20)
    assert_close(found, {name: values[20:] for name, values in expected.items()}, rtol=0, atol=0)
    assert_close(cut.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert cut.time == pytest.approx(0.04)


def test_one_reset_clears_potentials_traces_and_spikes_in_flight(path):
    circuit = network(hebbian=rules.dopamine_stdp())
    go(circuit, 20)
    circuit.reset_state()
    state = circuit.state_dict()
    assert not any(len(state[key]) for key in state if key.startswith("flight"))
    assert not any("traces" in key for key in state)
    assert (circuit.time, circuit.state["E.v"].any(), circuit.state["E_to_I.x"].min()) == (0, 0, 1)


LEVEL = 1.0


@dataclass(frozen=True)
class Any(th.neurons.NeuronModel):
    function: object

    def rest(self):
        return {"v": 0.0}

    def step(self, state, current, dt):
        return self.function(current), (current,)


def test_a_global_that_changes_between_runs_is_followed(monkeypatch):
    circuit = th.Circuit({"a": th.Population(2, Any(lambda x: LEVEL * x + 0.5))})
    assert circuit.run(0.001, {"a": 2}, "a")["a"].tolist() == [[2.5, 2.5]]
    monkeypatch.setitem(globals(), "LEVEL", 3.0)
    assert circuit.run(0.001, {"a": 2}, "a")["a"].tolist() == [[6.5, 6.5]]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(),
        lambda x: x.flip(-1),
        lambda x: x[:, [2, 0, 1]],
        lambda x: x * 2 if x.sum() > 0 else x,
        lambda x: torch.from_numpy(np.sqrt(x.numpy())),
        lambda x: x.cumsum(-1),
        lambda x: torch.lgamma(x),
        lambda x: torch.div(x, 2, rounding_mode="floor") + 0.5,
        lambda x: torch.zeros(x.shape).add_(x),
    ],
)
def test_what_cannot_be_compiled_runs_in_plain_pytorch_and_says_so(function):
    circuit, x = th.Circuit({"a": th.Population(3, Any(function))}), torch.tensor([[1.0, 2, 4]])
    with pytest.warns(UserWarning, match="plain PyTorch.*Any"):
        assert_close(circuit.run(0.001, {"a": x}, "a")["a"], function(x))


@pytest.mark.parametrize(
    "draw", [torch.rand_like, lambda x: torch.rand(3), lambda x: np.random.rand()]
)
def test_a_model_that_draws_random_numbers_does_not_get_one_draw_for_all_steps(draw):
    circuit = th.Circuit({"a": th.Population(3, Any(lambda x: x + draw(x)))})
    with pytest.warns(UserWarning, match="plain PyTorch"):
        assert len(circuit.run(0.003, record="a")["a"].unique(dim=0)) == 3


@pytest.mark.parametrize(
    "options", [{"noise": 0.1}, {"hebbian": chain(PairSTDP(), rules.SynapticScaling(3.0))}]
)
def test_a_layer_that_cannot_be_compiled_still_learns(options):
    fast = network(**options)
    slow = copy.deepcopy(fast)
    with pytest.warns(UserWarning, match="plain PyTorch"):
        found = go(fast, 10)
    with th.use_compiled(False):
        assert_close(found, go(slow, 10))


@pytest.mark.parametrize("cause", ["neurons", "weights"])
def test_a_run_that_diverges_changes_nothing(path, cause):
    rule = rules.PlainHebbian(1e-20 if cause == "neurons" else 10)
    loop = th.DilutedLinear(2, 2, hebbian=rule, plastic=cause == "weights")
    loop.weight.fill_(30 if cause == "neurons" else 0.1)
    circuit = th.Circuit({"a": th.Population(2, Any(torch.relu))}, [th.Projection("a", "a", loop)])
    before = copy.deepcopy(circuit.state_dict())
    with pytest.raises(th.DivergenceError):
        circuit.run(0.05, {"a": 1})
    assert_close(circuit.state_dict(), before)


def test_the_loop_follows_a_rewiring_and_a_write_through_numpy():
    fast = network(sparse=True)
    go(fast, 10)
    th.rewire(fast, 0.3)
    fast.projections.I_to_E.layer.weight.numpy().fill(-0.1)
    slow = copy.deepcopy(fast)
    with th.use_compiled(False):
        expected = go(slow, 20)
    assert_close(go(fast, 20), expected)
