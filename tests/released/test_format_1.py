"""What commit 4eb3100 stored opens in every later release. Never write its fixtures anew."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import torch_hebb as th
from tests.released import earlier
from torch_hebb.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
FOLDER = FIXTURES / "release-1"


@pytest.fixture
def pickled():
    return torch.load(FOLDER / "modules.pt", weights_only=False)


@pytest.fixture
def states():
    return torch.load(FOLDER / "states.pt", weights_only=True)


@pytest.mark.parametrize("name", earlier.networks())
def test_a_pickled_layer_and_its_state_dict_take_their_next_step(name, pickled, states):
    stored, (fresh, _) = states[name], earlier.networks()[name]
    fresh.load_state_dict(stored["state"])
    pickled[name].load_state_dict(pickled[name].state_dict())
    assert repr(pickled[name]) == repr(fresh)
    for network in (fresh, pickled[name]):
        torch.testing.assert_close(earlier.step(network, stored["input"]), stored["next"])


def test_a_pickled_layer_on_the_meta_device_can_be_built(pickled):
    layer = pickled["meta"].to_empty(device="cpu")
    layer.reset_parameters()
    assert torch.equal(layer.weight, th.DilutedLinear(6, 4, dilution=0.5, seed=0).weight)


@pytest.mark.parametrize("name", earlier.causal_maps())
def test_a_causal_map_opens_with_its_weights_and_goes_on(name, pickled, states):
    fresh, more = earlier.causal_maps()[name], torch.randn(40, 3)
    fresh.load_state_dict(states[name]["state"])
    for causal in (fresh, pickled[name]):
        assert torch.equal(causal.weight, states[name]["state"]["weight"])
        causal.observe(more)
    torch.testing.assert_close(fresh.weight, pickled[name].weight)


def test_a_run_of_trial_and_error_goes_on(pickled, states):
    fresh, stored = earlier.trials(), states["trials"]
    fresh.network.load_state_dict(stored["state"])
    fresh.traces.load_state_dict(states["traces"]["state"])
    fresh.load_state_dict(stored["progress"])
    for run in (fresh, pickled["trials"]):
        assert run.outcome == pickled["outcome"]
        run.advance(7)
        torch.testing.assert_close([w.data for w in run.network.parameters()], stored["next"])


def test_a_pickled_optimizer_steps(pickled, states):
    layer, optimizer = pickled["linear"], pickled["optimizer"]
    before = layer.weight.clone()
    layer(states["linear"]["input"])
    optimizer.collect(0.0)
    optimizer.step()
    assert not torch.equal(layer.weight, before)


@pytest.mark.filterwarnings("ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning")
@pytest.mark.parametrize("name", ["reward", "image", "memory", "trials", "causal"])
def test_the_checkpoint_of_each_learner_opens_and_resumes(name, trainer):
    path = FOLDER / f"{name}.ckpt"
    stored, (learner, data) = torch.load(path, weights_only=True), earlier.learners()[name]
    trainer(max_epochs=1).fit(learner, data, ckpt_path=path)
    for key, value in stored["state_dict"].items():
        if key.endswith("weight"):
            assert torch.equal(learner.state_dict()[key], value)
    longer = trainer(max_epochs=2)
    longer.fit(*earlier.learners()[name], ckpt_path=path)
    assert longer.global_step == 2 * stored["global_step"]


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        ("linear", lambda: th.DilutedLinear(6, 4, noise=0.1)),
        ("sparse", lambda: th.DilutedRecurrent(6, sparse=True, noise=0.1)),
        ("conv", lambda: th.DilutedConv2d(2, 3, 2, noise=0.1)),
    ],
)
def test_a_state_dict_takes_its_next_step(kind, make):
    stored = torch.load(FIXTURES / "layers-1.pt", weights_only=True)[kind]
    layer = make()
    layer.load_state_dict(stored["state"])
    layer(stored["input"])
    th.reinforce(layer, 0.5)
    torch.testing.assert_close(layer.weight.data, stored["next weight"])


def test_a_checkpoint_evaluates_and_resumes(tmp_path, capsys):
    path = shutil.copy(FIXTURES / "checkpoint-1.ckpt", tmp_path / "last.ckpt")
    assert main(["evaluate", str(path)]) == 0
    assert json.loads(capsys.readouterr().out)["test_accuracy"] == pytest.approx(0.747, abs=0.01)

    (tmp_path / "config.yaml").write_text(torch.load(path, weights_only=True)["torch_hebb_config"])
    assert main(["train", "--resume", "--out", str(tmp_path), "--trainer.max_epochs=3"]) == 0
    assert torch.load(path, weights_only=True)["global_step"] == 3 * 81
