"""A converted model under a Trainer, and from a config."""

import copy
import json

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models.resnet import BasicBlock

import torch_hebb as th
from torch_hebb.cli.work.recipe import Recipe
from torch_hebb.lightning import RewardLearner

IMAGES = torch.linspace(0, 99, 16 * 16).view(16, 1, 4, 4).sin()


def learner():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(1, 4, 3), BasicBlock(4, 4), nn.Flatten(), nn.Linear(16, 2))
    network = nn.Sequential(th.convert(model, 0.3, report=False), th.Choice())
    return RewardLearner(network, credit=th.Feedback)


def loader():
    return DataLoader(TensorDataset(IMAGES, torch.arange(16) % 2), 4)


def test_every_parameter_learns_and_a_resume_is_exact(trainer, tmp_path):
    unbroken, resumed = learner(), learner()
    before = copy.deepcopy(unbroken.network.state_dict())
    trainer(max_epochs=2).fit(unbroken, loader())
    assert not any(torch.equal(p, before[k]) for k, p in unbroken.network.named_parameters())
    (first := trainer(max_epochs=1)).fit(learner(), loader())
    first.save_checkpoint(tmp_path / "stop.ckpt")
    trainer(max_epochs=2).fit(resumed, loader(), ckpt_path=tmp_path / "stop.ckpt")
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_weight_averaging_carries_weights_and_thresholds(trainer):
    plain, averaged = learner(), learner()
    trainer(max_epochs=1).fit(plain, loader())
    callbacks = [pl.callbacks.EMAWeightAveraging(decay=0.0)]
    trainer(max_epochs=1, callbacks=callbacks).fit(averaged, loader())
    torch.testing.assert_close(list(averaged.parameters()), list(plain.parameters()))


def test_a_config_may_name_a_torchvision_model(tmp_path):
    resnet = {"class_path": "torchvision.models.resnet18", "dict_kwargs": {"num_classes": 10}}
    network = {
        "resnet": {"class_path": "torch_hebb.convert", "init_args": {"model": resnet}},
        "choice": "torch_hebb.Choice",
    }
    settings = {"network": network, "credit": "torch_hebb.Feedback"}
    model = {"class_path": "torch_hebb.lightning.RewardLearner", "init_args": settings}
    (config := tmp_path / "own.json").write_text(json.dumps({"seed_everything": 0, "model": model}))
    head = Recipe([f"--config={config}"], logger=False).model.network.resnet.fc
    assert (type(head), head.shape, head.feedback.shape) == (th.DilutedLinear, (10, 512), (10, 512))


class Manual(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer, self.automatic_optimization = th.DilutedLinear(4, 2, seed=0), False
        self.network = th.Feedback(th.DilutedLinear(4, 2, activation=th.Choice(), seed=1))

    def configure_optimizers(self):
        return th.LocalOptimizer(self)

    def training_step(self, batch, batch_idx):
        self.optimizers().zero_grad()
        self.layer(batch[0]), self.network(batch[0])
        self.optimizers().collect(0)
        self.optimizers().step()


def test_manual_optimization_learns_after_zero_grad(trainer):
    manual, twin = Manual(), Manual()
    trainer(max_epochs=1).fit(manual, loader())
    for x, _ in loader():
        twin.layer(x), twin.network(x)
        th.reinforce(twin, 0)
    torch.testing.assert_close(manual.state_dict(), twin.state_dict())


pytestmark = pytest.mark.filterwarnings(
    "ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning"
)
