"""The recipes in which every layer learns, and their controls, on a few small images."""

import copy
import json

import numpy as np
import pytest
import torch
from PIL import Image

from experiments.images.rows import CONFIGS, DEEP, ROWS, config_of
from torch_hebb.cli import main
from torch_hebb.cli.work.recipe import Recipe
from torch_hebb.data.image_sets import ImageSet
from torch_hebb.lightning.image_data import ImageSplits

RECIPES = [recipe for recipe, rows in ROWS.items() if rows is DEEP]


class Noise(ImageSplits):
    """Twelve images of the recipe's shape, in three classes or with the labels erased."""

    def __init__(self, recipe, erased=False):
        super().__init__(6, {}, split_seed=0, seed=0, flip=True, shift=1)
        self.shape, self.erased = (1, 28, 28) if "mnist" in recipe else (3, 32, 32), erased

    def read(self):
        generator = torch.Generator().manual_seed(0)
        images = torch.randint(256, (12, *self.shape), generator=generator, dtype=torch.uint8)
        split = images, torch.arange(12) % (1 if self.erased else 3)
        return ImageSet(list("abc"), {"train": split, "val": split})


def build(recipe, row="recipe"):
    return Recipe([f"--config={json.dumps(config_of(recipe, row))}"], logger=False).model


def weights(model):
    return {name: w.clone() for name, w in model.network.named_parameters() if "weight" in name}


@pytest.mark.parametrize("recipe", RECIPES)
def test_only_right_or_wrong_reaches_the_weights(recipe, trainer, monkeypatch):
    """A second run with no labels, told the verdicts of the first, must end on the same bits."""
    for name in ("backward", "grad"):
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
        assert model.network.hidden2.fixed_feedback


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
        ("photos.yaml", "--data.size=20"),
    ],
)
def test_a_recipe_learns_a_folder_with_its_own_number_of_classes(config, setting, tmp_path):
    for channel, name in enumerate(["red", "green", "blue"]):
        (tmp_path / "images" / name).mkdir(parents=True)
        for index in range(10):
            pixels = np.random.default_rng(index).integers(40, size=(9, 12, 3), dtype=np.uint8)
            pixels[..., channel] += 150
            Image.fromarray(pixels).save(tmp_path / "images" / name / f"{index}.png")
    settings = f"--data.root={tmp_path / 'images'}", "--data.batch_size=8", "--trainer.max_epochs=6"
    assert train(tmp_path / "run", config, setting, *settings) == 1
    assert "flip: true" in (tmp_path / "run" / "config.yaml").read_text()


def test_the_demo_owes_its_accuracy_to_its_hidden_layers(tmp_path):
    short = "--trainer.max_epochs=3"
    frozen = [f"--model.network.hidden{n}.plastic=false" for n in (1, 2)]
    control = train(tmp_path / "frozen", "demo.yaml", short, *frozen)
    assert train(tmp_path / "run", "demo.yaml", short) > max(0.8, control + 0.1)
