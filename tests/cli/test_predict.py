import csv
import json
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageOps

from torch_hebb.cli import main

CONFIG = Path(__file__).parents[2] / "configs/image_folder.yaml"
STROKES = {"across": (0, 0.5, 1, 0.5), "down": (0.5, 0, 0.5, 1), "slänt": (0, 0, 1, 1)}
KINDS = [("L", "png"), ("RGB", "JPG"), ("RGBA", "PNG"), ("P", "gif")]


def draw(stroke, side):
    image = Image.new("L", (side, side + 3))
    ImageDraw.Draw(image).line([side * end for end in STROKES[stroke]], fill=255, width=4)
    return image


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A run on a messy folder, which is then deleted."""
    root = tmp_path_factory.mktemp("predict")
    for stroke in STROKES:
        (folder := root / "images" / stroke).mkdir(parents=True)
        (folder / "Thumbs.db").touch()
        for index in range(12):
            mode, suffix = KINDS[index % 4]
            draw(stroke, 20 + index).convert(mode).save(folder / f"{index}.{suffix}")
    settings = [f"--data.root={root / 'images'}", "--data.size=16", "--trainer.max_epochs=5"]
    with mock.patch.dict(os.environ):
        assert main(["train", f"--config={CONFIG}", f"--out={root / 'run'}", *settings]) == 0
    shutil.rmtree(root / "images")
    return root / "run"


@pytest.fixture
def new(tmp_path):
    for stroke in STROKES:
        draw(stroke, 40).save(tmp_path / f"{stroke}.png")
    return tmp_path


def test_the_checkpoint_alone_labels_new_files(run, new, capsys):
    assert json.loads((run / "metrics.json").read_text())["test_accuracy"] == 1
    assert main(["predict", str(run / "last.ckpt"), str(new)]) == 0
    assert capsys.readouterr().out.splitlines() == [f"{new / s}.png\t{s}" for s in STROKES]


def test_inverted_files_are_labelled_into_a_csv_that_is_not_overwritten(run, new, capsys):
    ImageOps.invert(draw("down", 25)).save(ink := new / "ink.png")
    command = ["predict", str(run / "last.ckpt"), str(ink), "--invert", f"--out={new / 'out.csv'}"]
    assert main(command) == 0
    with (new / "out.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.reader(file)) == [["file", "class"], [str(ink), "down"]]
    assert main(command) == 1
    assert "already holds" in capsys.readouterr().err


def test_deep_images_need_a_scale_if_the_run_has_none(run, new, capsys):
    Image.fromarray(np.asarray(draw("down", 25)) * np.uint16(16)).save(deep := new / "deep.png")
    assert main(["predict", str(run), str(deep)]) == 1
    assert "--value-range 0 4095" in capsys.readouterr().err
    assert main(["predict", str(run), str(deep), "--value-range", "0", "4095"]) == 0
    assert capsys.readouterr().out == f"{deep}\tdown\n"


def test_an_unreadable_image_is_named(run, new, capsys):
    (new / "broken.jpg").write_text("not an image")
    assert main(["predict", str(run / "last.ckpt"), str(new)]) == 1
    assert "broken.jpg" in capsys.readouterr().err


def test_a_checkpoint_of_another_model_is_refused(run, new, capsys):
    checkpoint = torch.load(run / "last.ckpt", weights_only=True)
    del checkpoint["torch_hebb_images"]
    torch.save(checkpoint, new / "other.ckpt")
    assert main(["predict", str(new / "other.ckpt"), str(new)]) == 1
    assert "expected the checkpoint of an ImageLearner" in capsys.readouterr().err
