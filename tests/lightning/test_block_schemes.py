"""``DirectFeedback`` and ``LocalHeads`` under a Trainer, the monitor and the command line."""

import copy
import json

import pytest
import torch
import yaml
from torch import nn
from torch.testing import assert_close

import torch_hebb as th
from tests.learning.monitored import Log
from tests.lightning.learners import Bars
from torch_hebb.cli import main
from torch_hebb.lightning import ImageLearner, RewardLearner
from torch_hebb.lightning.batches import Batches

pytestmark = pytest.mark.parametrize("scheme", [th.DirectFeedback, th.LocalHeads])


def layers():
    return {
        "hidden": th.DilutedLinear(16, 12, activation=nn.ReLU()),
        "output": th.DilutedLinear(12, 4, activation=th.Choice()),
    }


def test_a_trainer_does_what_the_plain_loop_does(trainer, scheme):
    learner = RewardLearner(layers(), credit=scheme)
    plain, x, labels = copy.deepcopy(learner.network), torch.randn(20, 16), torch.arange(20) % 4
    batches = Batches([x, labels], 10, None)
    trainer(max_epochs=1).fit(learner, batches, batches)
    for rows in torch.arange(20).split(10):
        th.reinforce(plain, plain(x[rows]).argmax(1) == labels[rows])
    assert_close(learner.network.state_dict(), plain.state_dict())


def test_a_resumed_run_ends_where_an_unbroken_one_does(trainer, scheme, tmp_path):
    def fitted(seed, epochs, path=None):
        torch.manual_seed(seed)
        conv = th.DilutedConv2d(1, 4, 2, activation=nn.ReLU())
        learner = ImageLearner({"conv": conv}, credit=scheme, scheduler=constant)
        (run := trainer(max_epochs=epochs)).fit(learner, Bars(), ckpt_path=path)
        return run

    fitted(0, 1).save_checkpoint(path := tmp_path / "first.ckpt")
    unbroken, resumed = (run.lightning_module.network for run in (fitted(0, 2), fitted(1, 2, path)))
    assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def constant(optimizer):
    return torch.optim.lr_scheduler.ConstantLR(optimizer, 1.0)


def test_the_monitor_shows_the_layers_and_the_heads(scheme):
    monitor = th.Monitor(model := scheme(layers()), log := Log(), every=1)
    for x in torch.randn(3, 8, 16):
        th.reinforce(model, reward := model(x).argmax(1) == 0)
        monitor.step(reward)
    assert log["reward/chance"] == 0.25
    assert log["step/hidden/turn"] > 0
    assert ("feedback/heads.0/alignment" in log) == (scheme is th.LocalHeads)


def test_a_config_names_the_scheme_and_its_blocks(scheme, tmp_path, capsys):
    def layer(inputs, outputs=32, activation="torch.nn.ReLU"):
        arguments = {"in_features": inputs, "out_features": outputs, "activation": activation}
        return {"class_path": "torch_hebb.DilutedLinear", "init_args": arguments}

    credit = {"class_path": f"torch_hebb.{scheme.__name__}", "init_args": {"blocks": ["second"]}}
    network = {"first": layer(64), "second": layer(32), "last": layer(32, 10, "torch_hebb.Choice")}
    learner = {"network": network, "credit": credit}
    config = {
        "model": {"class_path": "torch_hebb.lightning.RewardLearner", "init_args": learner},
        "data": {"class_path": "torch_hebb.lightning.Digits", "init_args": {"batch_size": 32}},
        "trainer": {"max_epochs": 4},
        "seed_everything": 0,
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    assert main(["train", f"--config={tmp_path / 'config.yaml'}", f"--out={tmp_path / 'run'}"]) == 0
    capsys.readouterr()
    assert main(["evaluate", str(tmp_path / "run/last.ckpt")]) == 0
    assert json.loads(capsys.readouterr().out)["test_accuracy"] > 0.4
    network = th.load_network(tmp_path / "run/last.ckpt")
    (loaded,) = (each for each in network.modules() if isinstance(each, scheme))
    assert [block.name for block in loaded.prepare().blocks] == ["second"]
