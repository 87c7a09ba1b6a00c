"""A run that is stopped, killed, resumed with other settings, or joined by another."""

import json
import shutil
import signal

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_hebb as th
from torch_hebb.cli import main
from torch_hebb.lightning import RewardLearner

STEPS = 3  # in an epoch
SMALL = ["--recipe=demo", "--trainer.enable_progress_bar=false", "--data.batch_size=512"]


def train(out, *arguments):
    return main(["train", *SMALL, "--trainer.max_epochs=2", *arguments, f"--out={out}"])


def resume(out, *arguments):
    return main(["train", "--resume", *arguments, f"--out={out}"])


def stored(out):
    return torch.load(out / "last.ckpt", weights_only=True)


def weights(out):
    return [each.tolist() for key, each in stored(out)["state_dict"].items() if "weight" in key]


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A shell makes its background jobs ignore Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    assert train(out) == 0
    return out


@pytest.fixture
def run(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "a run")


@pytest.fixture
def during(monkeypatch):
    """Do something once, when a method of the model is first called from some step on."""

    def plant(method, step, action):
        usual, waiting = getattr(RewardLearner, method), [action]

        def planted(self, *arguments):
            if waiting and self.trainer.global_step >= step:
                waiting.pop()()
            return usual(self, *arguments)

        monkeypatch.setattr(RewardLearner, method, planted)

    return plant


@pytest.mark.parametrize(
    ("number", "method", "step"),
    [
        (signal.SIGTERM, "on_train_batch_start", 4),
        (signal.SIGTERM, "on_validation_start", 2 * STEPS),
        (signal.SIGINT, "on_test_start", 0),
    ],
)
def test_a_signal_is_no_success_and_loses_nothing(whole, tmp_path, during, number, method, step):
    handlers = [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)]
    during(method, step, lambda: signal.raise_signal(number))
    assert train(tmp_path) == 128 + number
    assert [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)] == handlers
    assert not (tmp_path / "metrics.json").exists()
    assert resume(tmp_path) == 0
    assert weights(tmp_path) == weights(whole)


def test_an_interrupted_resume_keeps_its_overrides(run, during, capsys):
    during("on_train_batch_start", 2 * STEPS, lambda: signal.raise_signal(signal.SIGINT))
    assert resume(run, "--trainer.max_epochs=4") == 130
    assert f"--resume --out '{run}'" in capsys.readouterr().err
    assert not (run / "metrics.json").exists()  # they were those of two epochs
    assert resume(run) == 0
    assert stored(run)["global_step"] == 4 * STEPS


def test_resuming_a_finished_run_keeps_its_metrics(run, whole):
    assert resume(run) == 0
    before, after = (json.loads((out / "metrics.json").read_text()) for out in (whole, run))
    assert after == before


def test_a_folder_serves_one_run_at_a_time(tmp_path, during, capsys):
    others = []
    during("prepare_data", 0, lambda: others.append(train(tmp_path)))
    during("on_train_batch_start", 4, lambda: others.append(resume(tmp_path)))
    assert (train(tmp_path), others) == (0, [1, 1])
    assert capsys.readouterr().err.count("another run is writing") == 2


@pytest.mark.parametrize("again", [train, resume])
def test_a_run_that_was_killed_in_its_first_checkpoint_begins_again(run, whole, again):
    (run / "last.ckpt").rename(run / ".0123abcd.last.ckpt")
    (run / "metrics.json").rename(run / ".run.lock")
    assert again(run) == 0
    assert not list(run.glob(".*"))
    assert weights(run) == weights(whole)


@pytest.mark.parametrize("name", ["config.yaml", "notes.txt"])
def test_a_folder_with_other_files_is_left_alone(tmp_path, name):
    (own := tmp_path / name).write_text("mine")
    assert train(tmp_path) == 1
    assert (list(tmp_path.iterdir()), own.read_text()) == ([own], "mine")


def test_the_curves_of_a_killed_run_do_not_double_back(run):
    checkpoint = (run / "last.ckpt").read_bytes()
    assert resume(run, "--trainer.max_epochs=4") == 0
    (run / "last.ckpt").write_bytes(checkpoint)
    assert resume(run) == 0
    events = EventAccumulator(str(run)).Reload()
    assert [each.step for each in events.Scalars("val_accuracy")] == [2, 5, 8, 11]
    for tag in set(events.Tags()["scalars"]) - {"epoch"}:
        steps = [each.step for each in events.Scalars(tag)]
        assert steps == sorted(set(steps)), tag


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_resumed_run_takes_a_new_rule(run, by_hand):
    config = yaml.safe_load((run / "config.yaml").read_text())
    config["model"]["init_args"]["credit"]["init_args"]["rule"]["init_args"]["rate"] = 0.125
    if by_hand:
        (run / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    override = [] if by_hand else ["--model.credit.rule.rate=0.125"]
    assert resume(run, "--trainer.max_epochs=3", *override) == 0
    network = th.load_network(run)
    assert [network.rules_of(layer).hebbian.rate for layer in network] == [0.125] * 3


@pytest.mark.parametrize(
    "setting", ["model.network.hidden1.dilution=0.75", "data.split_seed=7", "seed_everything=7"]
)
def test_a_resumed_run_refuses_what_its_checkpoint_has_settled(run, whole, capsys, setting):
    assert resume(run, "--trainer.max_epochs=3", f"--{setting}") == 1
    assert f"has settled {setting.partition('=')[0]}" in capsys.readouterr().err
    assert (run / "config.yaml").read_text() == (whole / "config.yaml").read_text()


@pytest.mark.parametrize(
    ("chosen", "width", "expected"), [("", 128, 1), ("2", 128, 2), ("", 4096, 2)]
)
def test_a_small_network_gets_one_thread(tmp_path, monkeypatch, during, chosen, width, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", chosen)
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    counts = [2]
    monkeypatch.setattr(torch, "set_num_threads", counts.append)
    monkeypatch.setattr(torch, "get_num_threads", lambda: counts[-1])
    seen = []
    during("on_train_batch_start", 0, lambda: seen.append(counts[-1]))
    wide = [f"--model.network.{n}_features={width}" for n in ("hidden1.out", "hidden2.in")]
    assert train(tmp_path, "--trainer.max_steps=1", "--trainer.callbacks=[]", *wide) == 0
    assert (seen, counts[-1]) == ([expected], 2)
