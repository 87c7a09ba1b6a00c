"""The recipes in which every layer learns, and their controls, on a few small images."""

import copy
import json
import math

import numpy as np
import pytest
import torch
from PIL import Image

from experiments import digits
from experiments.images import tuning
from experiments.images.rows import CONFIGS, CONTROLS, DEEP, ROWS, config_of
from torch_hebb.cli import main
from torch_hebb.data.image_sets import ImageSet
from torch_hebb.learning.learners import Learners
from torch_hebb.lightning.image_data import ImageSplits

RECIPES = [recipe for recipe, rows in ROWS.items() if rows is DEEP]
CONVERTED = "cifar10_resnet", "fashion_transformer"


class Noise(ImageSplits):
    """Twelve images of the recipe's shape, in three classes or with the labels erased."""

    def __init__(self, recipe, erased=False):
        super().__init__(6, {}, split_seed=0, seed=0, flip=True, shift=1)
        grey = "mnist" in recipe or "fashion" in recipe
        self.shape, self.erased = (1, 28, 28) if grey else (3, 32, 32), erased

    def read(self):
        generator = torch.Generator().manual_seed(0)
        images = torch.randint(256, (12, *self.shape), generator=generator, dtype=torch.uint8)
        split = images, torch.arange(12) % (1 if self.erased else 3)
        return ImageSet(list("abc"), {"train": split, "val": split})


def build(recipe, row="recipe"):
    return tuning.recipe_of(config_of(recipe, row)).model


def weights(model):
    return {name: w.clone() for name, w in model.network.named_parameters() if "weight" in name}


@pytest.mark.parametrize("recipe", RECIPES)
def test_only_right_or_wrong_reaches_the_weights(recipe, trainer, monkeypatch):
    """A second run with no labels, told the verdicts of the first, must end on the same bits."""
    # In a converted model, autograd supplies the slopes of the operations without synapses.
    for name in ("backward",) if recipe in CONVERTED else ("backward", "grad"):
        monkeypatch.setattr(torch.autograd, name, lambda *_, **__: pytest.fail("a gradient"))
    told, untrained = [], build(recipe)

    def fit(reward, erased):
        torch.manual_seed(0)  # for dropout
        model = copy.deepcopy(untrained)
        model.reward, start = reward, weights(model)
        trainer(max_epochs=1, limit_val_batches=0).fit(model, Noise(recipe, erased))
        assert not any(torch.equal(w, weights(model)[name]) for name, w in start.items())
        return model

    def honest(output, target):
        assert output.sum(1).tolist() == [1] * len(output)  # one guess
        told.append(output.argmax(1) == target)
        return told[-1]

    first = fit(honest, erased=False)
    assert 0 < torch.cat(told).sum() < len(torch.cat(told)) == 12
    second = fit(lambda *_: told.pop(0), erased=True)
    torch.testing.assert_close(second.state_dict(), first.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("row", ["frozen", "fixed-feedback", "backprop"])
def test_a_control_changes_only_what_it_should(row, trainer):
    model = build("mnist_deep", row)
    start = weights(model)
    trainer(max_epochs=2, limit_val_batches=0).fit(model, Noise("mnist_deep"))
    for name, before in start.items():
        after = weights(model)[name]
        assert torch.equal(after, before) == (row == "frozen")
        assert torch.equal(after == 0, before == 0)
    if row == "fixed-feedback":
        assert model.network.fixed


@pytest.mark.parametrize("recipe", CONVERTED)
@pytest.mark.parametrize("row", ["frozen", "backprop"])
def test_the_controls_reach_into_a_converted_model(recipe, row, trainer):
    model = build(recipe, row)
    start = {name: w for name, w in weights(model).items() if w.ndim > 1}
    trainer(max_epochs=1, limit_val_batches=0).fit(model, Noise(recipe))
    same = {torch.equal(weights(model)[name], before) for name, before in start.items()}
    assert same == {row == "frozen"}


def test_the_rows_of_a_recipe_all_differ():
    for recipe, rows in ROWS.items():
        assert len({json.dumps(config_of(recipe, row)) for row in rows}) == len(rows)


def train(out, config, *settings):
    settings = f"--config={CONFIGS / config}", f"--out={out}", *settings, "--trainer.callbacks=[]"
    assert main(["train", *settings]) == 0
    return json.loads((out / "metrics.json").read_text())["test_accuracy"]


@pytest.mark.parametrize(
    ("config", "setting"),
    [
        ("cifar10.yaml", "--data=torch_hebb.lightning.ImageFolder"),
        ("cifar10_resnet.yaml", "--data=torch_hebb.lightning.ImageFolder"),
        ("photos.yaml", "--data.size=20"),
    ],
)
def test_a_recipe_learns_a_folder_with_its_own_number_of_classes(config, setting, tmp_path, capsys):
    for channel, name in enumerate(["red", "green", "blue"]):
        (tmp_path / "images" / name).mkdir(parents=True)
        for index in range(10):
            pixels = np.random.default_rng(index).integers(40, size=(9, 12, 3), dtype=np.uint8)
            pixels[..., channel] += 150
            Image.fromarray(pixels).save(tmp_path / "images" / name / f"{index}.png")
    settings = f"--data.root={tmp_path / 'images'}", "--data.batch_size=8", "--trainer.max_epochs=6"
    assert train(tmp_path / "run", config, setting, *settings) == 1
    assert "flip: true" in (tmp_path / "run" / "config.yaml").read_text()
    capsys.readouterr()
    image = tmp_path / "images" / "green" / "0.png"
    assert main(["predict", str(tmp_path / "run" / "last.ckpt"), str(image)]) == 0
    assert capsys.readouterr().out == f"{image}\tgreen\n"


@pytest.mark.parametrize("peak", [0.0007, 0.02, 1.6])
def test_the_search_finds_a_best_rate_on_either_side_of_its_start(peak):
    def score(rate):  # far too high a rate diverges
        return 0 if rate > 10 * peak else 100 - abs(math.log(rate / peak))

    assert tuning.best_rate(score, 0.02) == pytest.approx(peak, rel=0.1)


def test_the_search_refuses_a_best_rate_at_the_end_of_its_range():
    with pytest.raises(SystemExit, match="no best rate"):
        tuning.best_rate(lambda rate: rate, 0.02)


@pytest.mark.parametrize(
    ("recipe", "row"),
    [(each, row) for each in ("mnist_deep", "mnist") for row in ROWS[each] if row in CONTROLS],
)
def test_the_tuned_rate_reaches_every_control(recipe, row, trainer):
    config = tuning.with_rate(config_of(recipe, row), 0.125)
    model = tuning.recipe_of(config).model
    trainer().validate(model, Noise(recipe), verbose=False)  # which builds the output layer
    if row == "backprop":
        assert model.rate == 0.125
    else:
        rules = Learners.of(model).rules_of(model.network.output)
        assert rules.hebbian.rate == 0.125


def test_a_control_is_tuned_on_other_seeds_and_never_tested(tmp_path, monkeypatch):
    runs, fitted = [], tuning.fitted
    monkeypatch.setattr(tuning, "fitted", lambda config: runs.append(config) or fitted(config))
    monkeypatch.setattr("pytorch_lightning.Trainer.test", lambda *_, **__: pytest.fail("tested"))
    untuned = digits.config_of("frozen")
    control = tuning.tuned(untuned, tmp_path, share=0.03)
    assert {(run["seed_everything"], run["trainer"]["max_epochs"]) for run in runs} == {(1000, 1)}
    assert tuning.rate_of(control) > tuning.rate_of(untuned)
    assert control["trainer"] == untuned["trainer"]
    runs.clear()
    assert (tuning.tuned(untuned, tmp_path, share=0.03), runs) == (control, [])


def test_the_demo_learns_the_digits(tmp_path):
    assert train(tmp_path / "run", "demo.yaml", "--trainer.max_epochs=3") > 0.8
