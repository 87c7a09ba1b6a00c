"""The commands choose their work by what a checkpoint holds."""

import json
from pathlib import Path

import torch_hebb as th
from torch_hebb.cli import main

CONFIGS = Path(__file__).parents[2] / "configs"
DIGITS = Path(__file__).parents[1] / "fixtures" / "checkpoint-1.ckpt"


def test_an_agent_is_trained_by_its_environment_and_evaluated(tmp_path, capsys):
    short = ["--model.steps=200", "--model.steps_per_batch=100", "--model.test_episodes=1"]
    assert main(["train", "--env=FrozenLake-v1", *short, f"--out={tmp_path}"]) == 0
    capsys.readouterr()
    assert main(["evaluate", str(tmp_path / "last.ckpt"), "--episodes=2"]) == 0
    assert 0 <= json.loads(capsys.readouterr().out)["test_return"] <= 1
    assert main(["evaluate", str(tmp_path / "last.ckpt"), f"--data={tmp_path}"]) == 1
    assert "reads no data" in capsys.readouterr().err


def test_a_saved_agent_needs_an_environment(tmp_path, capsys):
    th.Agent("FrozenLake-v1", seed=0).save(path := tmp_path / "agent.pt")
    assert main(["evaluate", str(path)]) == 1
    assert "--env" in capsys.readouterr().err
    assert main(["evaluate", str(path), "--env=FrozenLake-v1", "--episodes=1"]) == 0
    assert "test_return" in capsys.readouterr().out


def test_the_options_for_agents_are_refused_for_a_classifier(capsys):
    assert main(["evaluate", str(DIGITS), "--episodes=2"]) == 1
    assert "are for agents" in capsys.readouterr().err


def test_a_task_is_evaluated_on_the_trials_of_its_run(tmp_path, capsys):
    short = ["--trainer.max_steps=1", "--data.evaluation_size=100", f"--out={tmp_path}"]
    assert main(["train", f"--config={CONFIGS / 'match_to_sample.yaml'}", *short]) == 0
    capsys.readouterr()
    assert main(["evaluate", str(tmp_path / "last.ckpt")]) == 0
    tested = json.loads(capsys.readouterr().out)
    assert tested.items() <= json.loads((tmp_path / "metrics.json").read_text("utf-8")).items()
