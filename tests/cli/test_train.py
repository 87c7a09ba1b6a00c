import json
import os
import signal
import subprocess
import sys

import pytest
import torch
import yaml

from torch_hebb.cli import main
from torch_hebb.lightning import RewardLearner

SMALL = [
    "--trainer.max_epochs=2",
    "--trainer.enable_progress_bar=false",
    "--data.batch_size=128",
    "--model.network.output.noise=0.1",
]


def train(out, *arguments):
    return main(["train", *SMALL, *arguments, "--out", str(out)])


def weights(out):
    return torch.load(out / "last.ckpt", weights_only=True)["state_dict"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "environ", os.environ.copy())
        assert train(out) == 0
    return out


def test_with_no_config_it_learns_the_digits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["train", "--seed_everything", "3"]) == 0
    out, printed = tmp_path / "runs" / "1", capsys.readouterr()
    assert json.loads((out / "metrics.json").read_text())["test_accuracy"] >= 0.96
    assert yaml.safe_load((out / "config.yaml").read_text())["seed_everything"] == 3
    assert list(out.glob("events.out.tfevents.*"))
    assert "tensorboard --logdir" in printed.out
    assert "100%" in printed.err


@pytest.mark.parametrize("trusted", [False, True])
def test_evaluate_repeats_the_test_accuracy(run, capsys, trusted):
    config = ["--config", str(run / "config.yaml")] if trusted else []
    assert main(["evaluate", str(run / "last.ckpt"), *config]) == 0
    expected = json.loads((run / "metrics.json").read_text())["test_accuracy"]
    assert json.loads(capsys.readouterr().out) == {"test_accuracy": expected}


def test_the_saved_config_repeats_the_run(run, tmp_path):
    assert main(["train", "--config", str(run / "config.yaml"), "--out", str(tmp_path)]) == 0
    torch.testing.assert_close(weights(tmp_path), weights(run), rtol=0, atol=0)


@pytest.mark.parametrize("step", [4, 10, 13], ids=["first epoch", "its last step", "second epoch"])
def test_ctrl_c_leaves_a_checkpoint_that_resumes_exactly(run, tmp_path, monkeypatch, capsys, step):
    training_step = RewardLearner.training_step

    def interrupted(self, *arguments):
        if self.global_step == step:
            signal.raise_signal(signal.SIGINT)
        return training_step(self, *arguments)

    handler = signal.getsignal(signal.SIGINT)
    with monkeypatch.context() as patch:
        patch.setattr(RewardLearner, "training_step", interrupted)
        assert train(tmp_path) == 130
    assert signal.getsignal(signal.SIGINT) is handler
    assert "--resume" in capsys.readouterr().err
    assert main(["train", "--resume", "--out", str(tmp_path)]) == 0
    torch.testing.assert_close(weights(tmp_path), weights(run), rtol=0, atol=0)


def test_a_finished_run_can_be_made_longer(run, tmp_path):
    assert train(tmp_path, "--trainer.max_epochs=1") == 0
    assert main(["train", "--resume", "--out", str(tmp_path), "--trainer.max_epochs=2"]) == 0
    torch.testing.assert_close(weights(tmp_path), weights(run), rtol=0, atol=0)


def test_an_earlier_run_is_not_overwritten(run, capsys):
    before = (run / "last.ckpt").read_bytes()
    assert train(run) == 1
    assert "--resume" in capsys.readouterr().err
    assert (run / "last.ckpt").read_bytes() == before


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("--trainer.max_epocs=3", "max_epocs"),
        ("--model.network.hidden.dilutoin=0.5", "dilutoin"),
        ("--model.network.hidden.dilution=1.5", "fraction of absent synapses"),
        ("--optimizer=Adam", "--optimizer"),  # it must not replace the local one in silence
        ("--resume", "last.ckpt"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_files(tmp_path, capsys, argument, message):
    assert train(tmp_path, argument) == 1
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_a_config_in_utf16_is_read_and_one_in_a_code_page_is_named(run, tmp_path, capsys):
    config, text = tmp_path / "saved.yaml", (run / "config.yaml").read_text()
    command = ["train", "--config", str(config), "--trainer.max_epochs=1", "--out"]
    config.write_text(f"# größer\n{text}", encoding="cp1252")
    assert main([*command, str(tmp_path / "refused")]) == 1
    assert "saved.yaml: line 1 is not UTF-8" in capsys.readouterr().err

    config.write_text(f"# größer\n{text}", encoding="utf-16", newline="\r\n")
    assert main([*command, str(tmp_path / "out")]) == 0
    used = yaml.safe_load((tmp_path / "out" / "config.yaml").read_text())
    assert used["model"] == yaml.safe_load(text)["model"]


def test_a_mistyped_key_in_a_config_is_named(run, tmp_path, capsys):
    config = tmp_path / "typo.yaml"
    config.write_text((run / "config.yaml").read_text().replace("rectify:", "rectfy:"))
    assert main(["train", "--config", str(config), "--out", str(tmp_path / "out")]) == 1
    assert "rectfy" in capsys.readouterr().err


def test_divergence_stops_training_and_names_the_rate(tmp_path, capsys):
    rule = "--model.network.output.hebbian"
    assert train(tmp_path, f"{rule}.rate=500", f"{rule}.rectify=false") == 1
    assert "rate=500" in capsys.readouterr().err


def test_a_damaged_checkpoint_is_not_resumed(run, tmp_path, capsys):
    content = bytearray((run / "last.ckpt").read_bytes())
    content[len(content) // 2] ^= 0x41
    (tmp_path / "last.ckpt").write_bytes(content)
    (tmp_path / "config.yaml").write_bytes((run / "config.yaml").read_bytes())
    assert main(["train", "--resume", "--out", str(tmp_path)]) == 1
    assert "checksum" in capsys.readouterr().err
    assert (tmp_path / "last.ckpt").read_bytes() == content


def test_help_needs_no_torch():
    program = "import sys, atexit; atexit.register(lambda: print('torch' in sys.modules))\n"
    program += "from torch_hebb.cli import main; main(['train', '--help'])"
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert "--seed_everything" in printed
    assert printed.endswith("False\n")
