"""What an installed package offers: recipes by name, and a run's network on new data."""

import csv
import json
import os
from unittest import mock

import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from sklearn import datasets

import torch_hebb as th
from torch_hebb.cli import main
from torch_hebb.cli.work.checkpoints import CONFIG_KEY
from torch_hebb.cli.work.recipes import FOLDER
from torch_hebb.data import load_digits, tasks, write_table

QUIET = ["--trainer.enable_progress_bar=false", "--trainer.logger=false", "--trainer.callbacks=[]"]


def train(out, recipe, *settings):
    with mock.patch.dict(os.environ):
        assert main(["train", "--recipe", recipe, *QUIET, *settings, f"--out={out}"]) == 0
    return out


@pytest.fixture
def predict(capsys):
    def predict(run, *arguments, status=0):
        capsys.readouterr()
        assert main(["predict", str(run / "last.ckpt"), *map(str, arguments)]) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out.splitlines()

    return predict


@pytest.fixture(scope="module")
def wine():
    data = datasets.load_wine()
    return data.feature_names, data.data, data.target_names[data.target].tolist()


@pytest.fixture(scope="module")
def wine_run(tmp_path_factory, wine):
    """A run on the unscaled table, which is then deleted."""
    (names, values, labels), folder = wine, tmp_path_factory.mktemp("wine")
    rows = [[label, *row] for label, row in zip(labels, values.tolist(), strict=True)]
    write_table(path := folder / "wines.csv", rows, ["kind", *names])
    run = train(folder / "run", "table", f"--data.path={path}", "--data.target=kind")
    path.unlink()
    return run


@pytest.fixture(scope="module")
def digits_run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("digits"), "demo", "--trainer.max_epochs=4")


def test_every_config_for_train_is_listed_and_can_be_printed(capsys):
    assert main(["recipes"]) == 0
    listed = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    files = [path for path in FOLDER.rglob("*.yaml") if path.parent.name != "figures"]
    assert {FOLDER / f"{name}.yaml" for name in listed} == set(files)
    assert main(["recipes", "cartpole"]) == 0
    assert capsys.readouterr().out == (FOLDER / "agents/cartpole.yaml").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--recipe=tabel"], "did you mean 'table'"),
        (["--recipe=table"], "--data.path="),
        (["--recipe=table", "--data.path=absent.csv"], "absent.csv"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_run(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert main(["train", *arguments]) == 1
    assert message in capsys.readouterr().err
    assert list(tmp_path.glob("runs/*")) == []


def test_the_table_recipe_learns_the_wines(wine_run):
    assert json.loads((wine_run / "metrics.json").read_text())["test_accuracy"] >= 0.95


def test_predict_finds_the_columns_by_name(wine_run, wine, tmp_path, predict):
    names, values, labels = wine
    write_table(new := tmp_path / "new.csv", values[::40, ::-1].tolist(), names[::-1])
    assert predict(wine_run, new) == labels[::40]
    assert predict(wine_run, new, "--out", tmp_path / "out.csv") == []
    with (tmp_path / "out.csv").open() as file:
        assert list(csv.reader(file))[:2] == [["file", "line", "class"], [str(new), "2", labels[0]]]
    write_table(new, values[:3, 1:].tolist(), names[1:])
    assert "lacks the columns 'alcohol'" in predict(wine_run, new, status=1)


def test_the_network_of_a_table_takes_its_values_as_they_are(wine_run, wine):
    network, (names, values, labels) = th.load_network(wine_run), wine
    guesses = [network.classes[n] for n in network(torch.tensor(values)).argmax(1)]
    assert np.mean(np.array(guesses) == labels) > 0.97
    assert network.columns.names == names


def test_the_loaded_network_is_the_trained_one(digits_run):
    before = torch.get_rng_state()
    network, (pixels, labels) = th.load_network(digits_run / "last.ckpt"), load_digits()["test"]
    accuracy = json.loads((digits_run / "metrics.json").read_text())["test_accuracy"]
    assert float((network(pixels).argmax(1) == labels).float().mean()) == pytest.approx(accuracy)
    assert torch.equal(torch.get_rng_state(), before)
    network.train()
    th.reinforce(network, network(pixels).argmax(1) == labels)


def test_loading_builds_no_class_that_a_file_names_unless_it_is_trusted(digits_run, tmp_path):
    checkpoint = torch.load(digits_run / "last.ckpt")
    checkpoint[CONFIG_KEY] = checkpoint[CONFIG_KEY].replace("torch.nn.ReLU", "planted.ReLU")
    torch.save(checkpoint, tmp_path / "last.ckpt")
    with pytest.raises(ValueError, match="could run any code"):
        th.load_network(tmp_path)
    assert not th.load_network(tmp_path, config=digits_run / "config.yaml").training


def test_predict_takes_digits_as_prepared_as_raw_pixels_or_as_images(digits_run, tmp_path, predict):
    raw, pixels = datasets.load_digits().data[:20], load_digits()["test"][0][:20]
    network = th.load_network(digits_run)
    np.save(tmp_path / "prepared.npy", pixels)
    assert predict(digits_run, tmp_path / "prepared.npy") == [
        *map(str, network(pixels).argmax(1).tolist())
    ]
    np.savetxt(tmp_path / "raw.csv", raw, "%d", ",")
    guesses = predict(digits_run, tmp_path / "raw.csv")
    assert sum(guess == str(n % 10) for n, guess in enumerate(guesses)) >= 16
    Image.fromarray((raw[0].reshape(8, 8) * 255 / 16).astype("uint8")).save(tmp_path / "0.png")
    assert predict(digits_run, tmp_path / "0.png") == [f"{tmp_path / '0.png'}\t0"]
    np.savetxt(tmp_path / "narrow.csv", raw[:, :60], "%d", ",")
    assert "expected 64 columns" in predict(digits_run, tmp_path / "narrow.csv", status=1)


def test_predict_takes_the_trials_of_a_task(tmp_path, predict):
    few = ["--trainer.max_steps=1", "--data.evaluation_size=4"]
    run = train(tmp_path / "run", "perceptual_decision", *few)
    trials = next(tasks.PerceptualDecision().batches(3, seed=0)).inputs
    np.save(tmp_path / "trials.npy", trials)
    np.savetxt(tmp_path / "one.csv", trials[0], delimiter=",")
    choices = [str(n) for n in th.load_network(run)(trials).argmax(1).tolist()]
    assert predict(run, tmp_path / "trials.npy", tmp_path / "one.csv") == [*choices, choices[0]]


def test_predict_gives_the_patterns_of_trial_and_error_and_refuses_a_memory(tmp_path, predict):
    run = train(tmp_path / "pairs", "trial_and_error", "--model.max_steps=5")
    np.save(tmp_path / "inputs.npy", inputs := torch.eye(10)[:2] + torch.eye(10)[2:4])
    answers = [[*map(float, line.split())] for line in predict(run, tmp_path / "inputs.npy")]
    assert answers == th.load_network(run)(inputs).tolist()
    run = train(tmp_path / "memory", "memory", "--trainer.max_epochs=0", "--data.count=2")
    assert "expected a classifier" in predict(run, tmp_path / "inputs.npy", status=1)


def test_predict_takes_images_for_a_network_that_was_sized_by_hand(tmp_path, predict):
    for name, shade in ("dark", 0), ("light", 255):
        (tmp_path / "images" / name).mkdir(parents=True)
        for n in range(4):
            Image.new("L", (4, 4), shade).save(tmp_path / "images" / name / f"{n}.png")
    output = {
        "class_path": "torch_hebb.DilutedLinear",
        "init_args": {"in_features": 12, "out_features": 2, "activation": "torch_hebb.Choice"},
    }
    config = {
        "seed_everything": 0,
        "model": {
            "class_path": "torch_hebb.lightning.RewardLearner",
            "init_args": {
                "network": {"flat": "torch.nn.Flatten", "output": output},
                "credit": "torch_hebb.Feedback",
            },
        },
        "data": {
            "class_path": "torch_hebb.lightning.ImageFolder",
            "init_args": {"root": str(tmp_path / "images"), "size": 2},
        },
        "trainer": {"max_epochs": 20},
    }
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    assert (
        main(["train", f"--config={tmp_path / 'own.yaml'}", *QUIET, f"--out={tmp_path / 'run'}"])
        == 0
    )
    moved = (tmp_path / "images").rename(tmp_path / "moved") / "light/0.png"
    assert predict(tmp_path / "run", moved) == [f"{moved}\tlight"]
    dark, light = (Image.new("L", (4, 4), shade) for shade in (0, 255))
    dark.save(stack := tmp_path / "stack.tif", save_all=True, append_images=[light])
    assert predict(tmp_path / "run", stack) == [f"{stack}#1\tdark", f"{stack}#2\tlight"]
