"""A circuit as a part of a model, and what it refuses."""

import copy

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import torch_hebb as th
from torch_hebb.cli.entry import main
from torch_hebb.lightning import MonitorCallback, PlasticModule
from torch_hebb.plots import raster_figure
from torch_hebb.rules import PairSTDP


def small(rule=None, model=None, layer=None, dt=0.001, **options):
    layer = th.DilutedLinear(4, 3, hebbian=rule or PairSTDP(0.1), **layer or {})
    layer.weight.uniform_(5, 15)
    populations = {"in": th.SpikeInput(4), "out": th.Population(3, model)}
    lateral = th.Projection("out", "out", th.DilutedLinear(3, 3))
    projections = [th.Projection("in", "out", layer, **{"delay": 0.002} | options), lateral]
    return th.Circuit(populations, projections, dt=dt)


def spikes(*shape):
    return (torch.rand(*shape, 4) < 0.3).float()


def weight(circuit):
    return circuit.projections.in_to_out.layer.weight


def test_forward_gives_each_trial_what_a_run_from_rest_would_and_changes_nothing(path):
    circuit, x = small(), spikes(3, 20)
    circuit.run(0.005, {"in": 1})
    before = copy.deepcopy(circuit.state_dict())
    found = circuit.eval()(x)
    assert_close(circuit.state_dict(), before)
    assert_close(circuit({"in": x}), {"in": x, "out": found})
    for trial, outputs in zip(x, found, strict=True):
        circuit.reset_state()
        assert_close(circuit.run(0.02, {"in": trial}, "out")["out"].to_dense(), outputs)
    assert found.any()


def by_hand(x, out, signal):
    lags = torch.arange(x.shape[1])[:, None] - torch.arange(x.shape[1]) - 3  # post less arrival
    window = 0.1 * torch.exp(-lags.abs() / 20) * torch.where(lags >= 0, 1, -1.05)
    window[:, -3:] = 0  # those spikes never arrive
    return torch.einsum("b,bti,ts,bsj->ij", signal, out, window, x)


@pytest.mark.parametrize(
    ("update", "signal"),
    [
        (lambda circuit: circuit.hebbian_update(), [1.0, 1.0]),
        (lambda circuit: th.reinforce(nn.Sequential(circuit), [0, 1]), [1.0, 1.0]),
        (lambda circuit: th.modulate(circuit, [2.0, -0.5]), [2.0, -0.5]),
    ],
)
def test_the_hooks_act_on_the_last_forward_pass(update, signal):
    circuit = small()
    lateral = circuit.projections.out_to_out.layer.weight.clone()
    for _ in range(2):  # no trace is left of the trials before
        before, x = weight(circuit).clone(), spikes(2, 20)
        out = circuit(x)
        update(circuit)
        assert_close(weight(circuit) - before, by_hand(x, out, torch.tensor(signal)))
    assert_close(circuit.projections.out_to_out.layer.weight, lateral)
    circuit.run(0.002)
    with pytest.raises(RuntimeError, match="no activity"):
        update(circuit)


def test_punishment_takes_the_anti_hebbian_rule():
    circuit, x = small(layer={"anti_hebbian": PairSTDP(0.1)}), spikes(1, 20)
    before, out = weight(circuit).clone(), circuit(x)
    circuit.anti_hebbian_update()
    assert_close(weight(circuit) - before, by_hand(x, out, torch.ones(1)))


def test_gradients_pass_through_the_plain_path():
    x = spikes(2, 10).requires_grad_()
    small()(x).sum().backward()
    assert x.grad[:, 0].all()
    assert not x.grad[:, -3:].any()


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_forward_mode_derivatives_agree_with_the_gradient():
    circuit, x = small(model=th.neurons.Leaky()).eval(), spikes(2, 10)
    direction = torch.rand_like(x)
    expected = (torch.func.grad(lambda x: circuit(x).sum())(x) * direction).sum()
    assert expected != 0
    assert_close(torch.func.jvp(circuit, (x,), (direction,))[1].sum(), expected)


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.circuit, self.choice = small(), th.DilutedLinear(3, 2, activation=th.Choice())

    def forward(self, x):
        return self.choice(self.circuit(x).sum(1))


def test_it_learns_by_its_own_rule_below_a_choice_in_a_wrapper():
    model = th.Feedback(reader := Reader())
    before = weight(reader.circuit).clone(), reader.choice.weight.clone()
    for _ in range(3):
        th.reinforce(model, model(spikes(4, 20)).argmax(1) == 0)
    assert not torch.equal(weight(reader.circuit), before[0])
    assert not torch.equal(reader.choice.weight, before[1])


def test_credit_for_a_layer_below_it_is_refused():
    model = th.Feedback(nn.Sequential(th.DilutedLinear(4, 4, activation=nn.ReLU()), Reader()))
    with pytest.raises(TypeError, match="credit cannot pass through a Circuit"):
        model(spikes(2, 5))


class Rewarded(PlasticModule):
    def training_step(self, batch, index):
        return {"signal": self(batch)[..., 0].sum(1) - 3}


def test_lightning_takes_the_steps_of_a_plain_loop_and_the_monitor_follows(trainer, tmp_path):
    from pytorch_lightning.loggers import TensorBoardLogger

    circuit, x = small(), spikes(6, 20)
    twin, logger = copy.deepcopy(circuit), TensorBoardLogger(tmp_path)
    for batch in x.split(2):
        th.modulate(twin, twin(batch)[..., 0].sum(1) - 3)
    fit = trainer(max_epochs=1, logger=logger, callbacks=[MonitorCallback()]).fit
    fit(Rewarded(circuit), DataLoader(x, 2))
    assert_close(weight(circuit), weight(twin))
    assert "activity/out/rate" in EventAccumulator(logger.log_dir).Reload().Tags()["scalars"]


def test_the_monitor_gives_rates_in_hertz_and_names_a_silent_population(tmp_path):
    circuit = small()
    with SummaryWriter(tmp_path) as writer:
        monitor = th.Monitor(circuit, writer, every=1)
        rate = circuit.run(0.1, {"in": spikes(100)}, ["in", "out"]).rates("out").mean()
        monitor.step()
        circuit.reset_state()
        circuit.run(0.1, record=["in", "out"])
        with pytest.warns(RuntimeWarning, match="population 'out' is silent"):
            monitor.step()
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [each.value for each in events.Scalars("activity/out/rate")] == [rate, 0]
    assert {"activity/out/map", "weights/projections.in_to_out.layer/matrix"} <= set(
        events.Tags()["images"]
    )


CONFIG = """
seed_everything: 0
model:
  class_path: torch_hebb.lightning.RewardLearner
  init_args:
    credit: torch_hebb.Feedback
    network:
      rows: {class_path: torch.nn.Unflatten, init_args: {dim: 1, unflattened_size: [8, 8]}}
      circuit:
        class_path: torch_hebb.Circuit
        init_args:
          dt: 0.05
          populations:
            senses: {class_path: torch_hebb.SpikeInput, init_args: {size: 8}}
            cells:
              class_path: torch_hebb.Population
              init_args:
                size: 8
                model: {class_path: torch_hebb.neurons.Leaky, init_args: {tau: 0.5}}
          projections:
            - class_path: torch_hebb.Projection
              init_args:
                source: senses
                target: cells
                delay: 0.1
                layer:
                  class_path: torch_hebb.DilutedLinear
                  init_args: {in_features: 8, out_features: 8, hebbian: torch_hebb.rules.Oja}
      last: {class_path: torch_hebb.LastStep}
      output:
        class_path: torch_hebb.DilutedLinear
        init_args: {in_features: 8, out_features: 10, activation: {class_path: torch_hebb.Choice}}
data: {class_path: torch_hebb.lightning.Digits}
trainer: {max_steps: 2}
"""


def test_a_config_builds_it_and_the_checkpoint_brings_it_back(tmp_path):
    (config := tmp_path / "circuit.yaml").write_text(CONFIG, encoding="utf-8")
    assert not main(["train", f"--config={config}", f"--out={tmp_path / 'run'}"])
    (circuit,) = (
        k for k in th.load_network(tmp_path / "run").modules() if isinstance(k, th.Circuit)
    )
    projection = circuit.projections.senses_to_cells
    assert (projection.delay, projection.layer.hebbian) == (0.1, th.rules.Oja())


def test_the_raster_has_each_spike_and_the_mean_rate():
    recording = small().run(0.05, {"in": spikes(50)}, ["in", "out"])
    _, raster, rates = raster_figure(recording, window=0.05).axes
    times = torch.tensor(raster.lines[0].get_xydata()[:, 0])
    assert_close(times, recording.spikes("out")[0])
    assert rates.patches[1].get_data().values == pytest.approx(
        [recording.rates("out").mean().item()]
    )


def with_projection(*arguments):
    return th.Circuit({"a": th.Population(2)}, [th.Projection(*arguments)])


CURRENTS = th.neurons.CurrentLIF()
MISTAKES = {
    r"delay of in_to_out must be a multiple.*0\.001 or 0\.002": lambda: small(delay=0.0015),
    "length of a run must be a multiple": lambda: small().run(0.0105),
    "every must be a multiple": lambda: small().run(0.01, every=0.0015),
    r"must name one of \['a'\], got 'b'": lambda: with_projection("a", "b", th.DilutedLinear(2, 2)),
    r"needs DilutedLinear\(2, 2\)": lambda: with_projection("a", "a", th.DilutedLinear(2, 3)),
    "record must name one of": lambda: small().run(0.01, record=["out.w"]),
    "inputs must name one of": lambda: small().run(0.01, {"In": 1}),
    r"shape \(3,\), \(10, 3\)": lambda: small().run(0.01, {"out": torch.ones(9, 3)}),
    "input of out must be finite": lambda: small().run(0.01, {"out": torch.nan}),
    r"\(batch, steps, 4\)": lambda: small()(torch.ones(5, 4)),
    r"receptor of in_to_out must be one of \['v'": lambda: small(receptor="e"),
    "could learn negative weights": lambda: small(model=CURRENTS, receptor="i"),
    "has negative weights": lambda: small(model=CURRENTS, receptor="i_i", gain=-1),
    "to have sign=1": lambda: small(th.rules.InhibitorySTDP(), layer={"bounds": (0, None)}),
    "needs the circuit's dt": lambda: small(th.rules.btsp()),
    "activation or a hook": lambda: small(layer={"activation": nn.ReLU()}),
    "no rule of this circuit takes a signal": lambda: small().run(0.01, signal=1),
    "1000 Hz, got 2000": lambda: th.Circuit({"a": th.PoissonInput(1, 2000.0)}),
    "1000 Hz, got -3": lambda: th.Circuit({"a": th.PoissonInput(1, 2.0)}).run(0.01, {"a": -5}),
    "name of its own": lambda: small(name="out_to_out"),
    "has the shape .3,., so index 5": lambda: small().run(0.01, record={"out.v": [5]}),
    "whole numbers below 2": lambda: th.SpikeInput(2, [0.1], [2]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_before_the_run(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("record", ["cells.v", "rates", "poisson"])
def test_a_recording_that_is_too_large_is_refused_at_once(record):
    populations = {
        "cells": th.Population(10**4),
        "rates": th.Population(10**4, th.neurons.Leaky()),
        "poisson": th.PoissonInput(10**4, 100.0),
    }
    with pytest.raises(MemoryError, match="this recording needs"):
        th.Circuit(populations).run(10**7, record=record)


def test_spikes_that_are_stored_for_longer_delays_are_refused():
    circuit = small(delay=0.005)
    circuit.run(0.01, {"in": 1})
    with pytest.raises(RuntimeError, match="longer delays"):
        small().load_state_dict(circuit.state_dict())
