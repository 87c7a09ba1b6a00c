"""Learners whose hidden layers learn through a wrapper."""

import copy
import json

import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from torch import nn

import torch_hebb as th
from tests.lightning.learners import Bars
from torch_hebb.cli import main
from torch_hebb.lightning import ImageLearner, RewardLearner
from torch_hebb.lightning.batches import Batches


def layers():
    return {
        "hidden": th.DilutedLinear(16, 12, activation=nn.ReLU()),
        "output": th.DilutedLinear(12, 4, activation=th.Choice()),
    }


@pytest.mark.parametrize("teacher", [False, True])
@pytest.mark.parametrize("credit", [th.Feedback, th.Perturbation])
def test_a_trainer_does_what_the_plain_loop_does(trainer, credit, teacher):
    learner = RewardLearner(layers(), credit=credit, teacher=teacher, update_size=5)
    plain, x, labels = copy.deepcopy(learner.network), torch.randn(20, 16), torch.arange(20) % 4
    batches = Batches([x, labels], 10, None)
    trainer(max_epochs=1).fit(learner, batches, batches)
    for rows in torch.arange(20).split(5):
        right = plain(x[rows]).argmax(1) == labels[rows]
        if teacher:
            plain.teach(labels[rows])
        th.reinforce(plain, 1 if teacher else right)
    torch.testing.assert_close(learner.network.state_dict(), plain.state_dict())


@pytest.mark.parametrize("teacher", [False, True])
def test_a_wrapper_may_be_the_last_stage(trainer, teacher):
    first = th.DilutedLinear(16, 16, activation=nn.ReLU(), hebbian=th.rules.Oja(0.001))
    network = {"flatten": nn.Flatten(), "first": first, "head": th.Feedback(layers())}
    learner = RewardLearner(network, stages={"first": 1}, teacher=teacher)
    before = copy.deepcopy(dict(learner.network.named_parameters()))
    trainer(max_epochs=2).fit(learner, Bars())
    assert not any(torch.equal(w, before[name]) for name, w in learner.network.named_parameters())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RewardLearner(layers(), teacher=True), "a teacher needs"),
        (lambda: ImageLearner({}, teacher=True), "a teacher needs"),
        (lambda: ImageLearner({}, credit=th.Feedback, hebbian=th.rules.Oja()), "wrapper's rule"),
        (lambda: ImageLearner(layers(), credit=th.Feedback), "belong to the output layer"),
        (lambda: ImageLearner({}, credit=th.Feedback, stages={"flatten": 1}), "with stages"),
        (lambda: RewardLearner(layers(), credit=th.Feedback, stages={"hidden": 1}), "with stages"),
        (lambda: RewardLearner(th.Feedback(layers()), stages={"hidden": 1}), "cannot cut through"),
    ],
)
def test_what_a_wrapper_cannot_honour_is_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_config_with_credit_trains_evaluates_and_predicts(tmp_path, capsys):
    for name, axis in [("across", 0), ("down", 1)]:
        (tmp_path / "images" / name).mkdir(parents=True)
        for index in range(20):
            stripes = np.indices((4, 4))[axis] % 2 * (200 + index)
            Image.fromarray(stripes.astype(np.uint16)).save(tmp_path / f"images/{name}/{index}.png")
    conv = {"in_channels": 1, "out_channels": 8, "kernel_size": 2}
    learner = {
        "features": {
            "conv": {
                "class_path": "torch_hebb.DilutedConv2d",
                "init_args": conv | {"activation": {"class_path": "torch.nn.ReLU"}},
            }
        },
        "credit": {"class_path": "torch_hebb.Feedback", "init_args": {"fixed": False}},
    }
    folder = {"root": str(tmp_path / "images"), "size": 4, "channels": 1, "batch_size": 4}
    config = {
        "model": {"class_path": "torch_hebb.lightning.ImageLearner", "init_args": learner},
        "data": {"class_path": "torch_hebb.lightning.ImageFolder", "init_args": folder},
        "trainer": {"max_epochs": 8, "log_every_n_steps": 1},
        "seed_everything": 0,
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    assert main(["train", f"--config={tmp_path / 'config.yaml'}", f"--out={tmp_path / 'run'}"]) == 0
    capsys.readouterr()
    assert main(["evaluate", str(tmp_path / "run/last.ckpt")]) == 0
    assert json.loads(capsys.readouterr().out) == {"test_accuracy": 1}
    assert main(["predict", str(tmp_path / "run/last.ckpt"), str(tmp_path / "images/down")]) == 0
    assert capsys.readouterr().out.count("\tdown") == 20
