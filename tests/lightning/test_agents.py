import json
import os
import sys
from pathlib import Path

import pytest
import yaml
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_hebb import _files
from torch_hebb.agents import Agent
from torch_hebb.cli import main
from torch_hebb.cli.work.checkpoints import CONFIG_KEY
from torch_hebb.cli.work.recipe import Recipe
from torch_hebb.lightning import AgentLearner

CONFIGS = sorted((Path(__file__).parents[2] / "configs" / "agents").glob("*.yaml"))
SHORT = ["--model.steps=200", "--model.steps_per_batch=50", "--model.test_episodes=1"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "environ", os.environ.copy())
        assert main(["train", "--env", "CartPole-v1", *SHORT, "--out", str(out)]) == 0
    return out


def test_a_trainer_learns_what_the_agent_alone_does(trainer):
    learner = AgentLearner("CartPole-v1", steps=130, steps_per_batch=20, seed=0)
    trainer(max_epochs=-1).fit(learner)
    assert learner.agent.metrics() == Agent("CartPole-v1", seed=0).learn(130).metrics()


def test_it_stops_once_the_last_hundred_episodes_reach_the_target(trainer):
    learner = AgentLearner("torch_hebb/TMaze-v0", env_options={"delay": 1}, stop_at=0.1)
    trainer(max_epochs=-1).fit(learner)
    assert (learner.agent.episodes, learner.agent.steps) == (100, 200)


def test_one_wild_return_does_not_reach_the_target(trainer):
    learner = AgentLearner("torch_hebb/TMaze-v0", env_options={"delay": 1}, steps=300, stop_at=2)
    learner.agent.progress.returns.append(1e6)
    trainer(max_epochs=-1).fit(learner)
    assert learner.agent.steps == 300


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_each_config_builds_an_agent(config):
    learner = Recipe([f"--config={config}"], logger=False).model
    if learner.env_id.startswith("LunarLander"):  # Box2D is optional, and warns when imported
        learner.env_id = "Acrobot-v1"
    assert learner.agent.learn(2).steps == 2


def test_tensorboard_shows_the_agents_signals_and_its_layers(run):
    tags = EventAccumulator(str(run)).Reload().Tags()["scalars"]
    wanted = {"return", "prediction_error", "value", "entropy", "activity"}
    assert wanted <= {tag.partition("/")[0] for tag in tags}


def test_a_run_resumes_with_its_counts(run, tmp_path, capsys):
    for name in ("config.yaml", "last.ckpt"):
        (tmp_path / name).write_bytes((run / name).read_bytes())
    assert main(["train", "--resume", "--out", str(tmp_path), "--model.steps=300"]) == 0
    before, after = (json.loads((out / "metrics.json").read_text()) for out in (run, tmp_path))
    assert (before["steps"], after["steps"]) == (200, 300)
    assert after["episodes"] >= before["episodes"]
    assert "return=" in capsys.readouterr().err


def test_evaluate_repeats_the_test_and_writes_a_gif(run, tmp_path, capsys):
    pytest.importorskip("pygame")
    command = ["evaluate", str(run / "last.ckpt"), "--episodes=1", f"--gif={tmp_path / 'a.gif'}"]
    capsys.readouterr()
    assert main(command) == 0
    played = json.loads(capsys.readouterr().out)["test_return"]
    assert played == json.loads((run / "metrics.json").read_text())["test_return"]
    with Image.open(tmp_path / "a.gif") as image:
        assert image.n_frames > 5
    assert main(command) == 1  # it would replace the film


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"env": "planted:CartPole-v1"}, "name it yourself with --env"),
        ({"env_options": {"xml_file": "/some/file"}}, "pass its config.yaml"),
        ({"env_options": {"max_episode_steps": 10**9}}, "pass its config.yaml"),
    ],
)
def test_a_checkpoint_chooses_no_module_to_import(
    run, tmp_path, monkeypatch, capsys, edit, message
):
    (tmp_path / "planted.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    checkpoint = _files.load(run / "last.ckpt", "checkpoint")
    config = yaml.safe_load(checkpoint[CONFIG_KEY])
    config["model"]["init_args"] |= edit
    _files.save(checkpoint | {CONFIG_KEY: yaml.dump(config)}, tmp_path / "a.ckpt", "checkpoint")
    assert main(["evaluate", str(tmp_path / "a.ckpt")]) == 1
    assert message in capsys.readouterr().err
    if "env" in edit:
        assert main(["evaluate", str(tmp_path / "a.ckpt"), "--env=CartPole-v1"]) == 0
    assert "planted" not in sys.modules
