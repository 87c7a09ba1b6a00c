"""A mistake in a config gets one line with the file, the place and the cause."""

from pathlib import Path

import pytest

from torch_hebb.cli import main

CONFIG = """\
model:
  class_path: torch_hebb.lightning.RewardLearner
  init_args:
    network:
      first:
        class_path: torch_hebb.DilutedLinear
        init_args: {in_features: 64, out_features: 8, dilution: 0.25}
      second:
        class_path: torch_hebb.DilutedLinear
        init_args:
          in_features: 8
          out_features: 10
          dilution: 0.5
          activation: torch.nn.ReLU
    scheduler:
      class_path: torch.optim.lr_scheduler.StepLR
      init_args: {step_size: 3}
trainer:
  max_epochs: 1
seed_everything: 0
"""


@pytest.fixture
def message(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def train(text, *overrides):
        Path("run.yaml").write_text(text, "utf-8")
        assert main(["train", "--config=run.yaml", *overrides]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert not Path("runs").exists()
        return line.removeprefix("torch-hebb train: error: ")

    return train


@pytest.mark.parametrize(
    ("right", "wrong", "line", "cause"),
    [
        ("second", "first", 8, "'first' is given again after line 5"),
        ("dilution: 0.5", "dilutoin: 0.5", 13, "no option 'dilutoin'; did you mean 'dilution'?"),
        ("dilution: 0.5", "dilution: 0,5", 13, "dilution: expected a number, got '0,5'"),
        ("dilution: 0.25", "dilution: 0,25", 7, "decimal point"),
        ("dilution: 0.5", "dilution: 1.5", 13, "fraction of absent synapses"),
        ("dilution: 0.5", "dilution:\u00a00.5", 13, "no-break space"),
        ("  max_epochs", "\u00a0\u00a0max_epochs", 19, "no-break space"),
        ("  max_epochs", "\tmax_epochs", 19, "tab"),
        ("ReLU", "ReLU\u200b", 14, "U+200B"),
        ("ReLU", "ReLU\a", 14, "U+0007"),
        ("ReLU", "Relu", 14, "did you mean 'ReLU'?"),
        ("StepLR", "StepRL", 16, "did you mean 'StepLR'?"),
        ("step_size: 3", "step_size: 3, gama: 1", 17, "did you mean 'gamma'?"),
        ("step_size: 3}", "step_size: 3", 18, "from line 17"),
        ("          in_features: 8\n", "", 9, "--model.network.second.in_features="),
        ("          in_features: 8", "        in_features: 8", 12, "not valid YAML"),
        ("init_args: {in", "initargs: {in", 7, "got 'initargs'"),
        ("max_epochs", "max_epocs", 19, "did you mean 'max_epochs'?"),
        ("max_epochs: 1", "max_epochs: 1.5", 19, "expected a whole number"),
        ("max_epochs: 1", "max_epochs:1", 18, "a space after each colon"),
        ("trainer", "traner", 18, "did you mean 'trainer'?"),
        ("      second:", "      third:\n      second:", 8, "the layer 'third' is empty"),
    ],
)
def test_in_a_file(message, right, wrong, line, cause):
    text = message(CONFIG.replace(right, wrong))
    assert text.startswith(f"run.yaml, line {line}: ")
    assert cause in text


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "empty"), ("# later\n", "empty"), ("- a", "sections"), ("trainer:", "'model'")],
)
def test_a_file_that_describes_nothing(message, text, cause):
    assert (said := message(text)).startswith("run.yaml")
    assert cause in said


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("--model.network.frist.dilution=0.1", "none of the layers so far (first, second)"),
        ("--model.network.first.dilution=0,1", "decimal point"),
        ("--trainer.max_epocs=3", "did you mean 'max_epochs'?"),
        ("--config=absent.yaml", "no such config file"),
    ],
)
def test_in_an_override(message, override, cause):
    assert (said := message(CONFIG, override)).startswith(override.removeprefix("--config="))
    assert cause in said


def test_lightnings_own_refusals_are_messages_too(message):
    assert "max_epochs" in message(CONFIG, "--trainer.max_epochs=-5")


def test_in_the_file_of_one_layer(message):
    Path("relu.yaml").write_text("class_path: torch.nn.ReLU\nclass_path: torch.nn.Tanh\n")
    assert "relu.yaml, line 2" in message(CONFIG.replace("torch.nn.ReLU", "relu.yaml"))
