"""The stock Trainer of both Lightning packages, with no gradient anywhere."""

import copy
import functools
import importlib
import pickle

import pytest
import torch
from jsonargparse import ArgumentParser
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, TensorDataset

import torch_hebb as th
import torch_hebb.lightning
from torch_hebb._files import FORMAT_VERSION
from torch_hebb.lightning.batches import Batches, split_batch

PACKAGES = {
    "pytorch_lightning": "torch_hebb.lightning",
    "lightning.pytorch": "torch_hebb.lightning.pytorch",
}


@pytest.fixture(params=PACKAGES)
def package(request):
    return importlib.import_module(request.param)


@pytest.fixture
def ours(package):
    return importlib.import_module(PACKAGES[package.__name__])


@pytest.fixture
def fit(trainer, package, ours):
    def fit(learner, ckpt_path=None, **arguments):
        run = trainer(package, **arguments)
        run.fit(learner, datamodule=ours.Digits(batch_size=200), ckpt_path=ckpt_path)
        return run

    return fit


def network():
    return nn.Sequential(
        th.DilutedLinear(64, 40, dilution=0.5, activation=th.KWinners(8), noise=0.1),
        th.DilutedLinear(40, 10, activation=th.KWinners(1), noise=0.1),
    )


@pytest.mark.parametrize("name", torch_hebb.lightning.__all__)
def test_each_class_is_built_on_its_own_package_alone(package, ours, name):
    cls = getattr(ours, name)
    roots = {base.__module__.split(".")[0] for base in cls.__mro__}
    assert roots & {"lightning", "pytorch_lightning"} == {package.__name__.split(".")[0]}
    assert pickle.loads(pickle.dumps(cls)) is cls


def test_a_config_names_the_classes_of_either_package(package, ours):
    parser = ArgumentParser()
    parser.add_subclass_arguments(package.LightningDataModule, "data")
    config = parser.parse_args(["--data=Digits", "--data.batch_size=3"])
    assert config.data.class_path == f"{ours.__name__}.Digits"
    data = parser.instantiate(config).data
    assert (type(data), data.batch_size) == (ours.Digits, 3)


def test_a_trainer_does_what_the_plain_loop_does(trainer, package, ours):
    model, x, labels = network(), torch.randn(50, 64), torch.randint(10, (50,))
    plain = copy.deepcopy(model)
    halving = functools.partial(lr_scheduler.ExponentialLR, gamma=0.5)
    learner = ours.RewardLearner(model, update_size=8, scheduler=halving, scheduler_interval="step")
    run, batches = trainer(package, max_steps=2), Batches([x, labels], 20, None)
    run.fit(learner, batches, batches)
    for start, scale in [(0, 1.0), (20, 0.5)]:
        for rows in torch.arange(start, start + 20).split(8):
            th.reinforce(plain, plain(x[rows]).argmax(1) == labels[rows], scale=scale)
    assert run.global_step == 2
    torch.testing.assert_close(model.state_dict(), plain.state_dict())


@pytest.mark.parametrize(
    ("when", "name"),
    [
        ({}, "epoch=0-step=7"),
        ({"every_n_train_steps": 5}, "epoch=1-step=10"),
        ({"every_n_train_steps": 7}, "epoch=0-step=7"),
    ],
    ids=["after an epoch", "within an epoch", "at its last step"],
)
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_resumed_run_equals_an_unbroken_one(fit, package, ours, tmp_path, when, name):
    def learner():
        decay = functools.partial(lr_scheduler.ExponentialLR, gamma=0.8)
        return ours.RewardLearner(network(), scheduler=decay)

    unbroken, resumed = learner(), learner()
    saver = package.callbacks.ModelCheckpoint(tmp_path / "saved", save_top_k=-1, **when)
    fit(unbroken, max_epochs=3, callbacks=[saver])
    path = tmp_path / "saved" / f"{name}.ckpt"
    assert torch.load(path, weights_only=True)["torch_hebb_format"] == FORMAT_VERSION
    assert fit(resumed, path, max_epochs=3).global_step == 21
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_scheduler_may_ask_for_the_length_of_a_resumed_run(fit, package, ours, tmp_path):
    def learner():
        def falling(optimizer):
            steps = model.trainer.estimated_stepping_batches
            return lr_scheduler.LinearLR(optimizer, 1, 0.1, steps)

        model = ours.RewardLearner(network(), scheduler=falling, scheduler_interval="step")
        return model

    unbroken, resumed = learner(), learner()
    saver = package.callbacks.ModelCheckpoint(
        tmp_path / "saved", "{step}", save_top_k=-1, every_n_train_steps=5
    )
    fit(unbroken, max_epochs=2, callbacks=[saver])
    fit(resumed, tmp_path / "saved/step=10.ckpt", max_epochs=2)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:The 'train_dataloader' does not have many workers")
@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
def test_a_shuffling_data_loader_resumes_exactly_between_epochs(trainer, ours, package, tmp_path):
    samples = TensorDataset(torch.randn(24, 64), torch.randint(10, (24,)))

    def train(epochs, seed, ckpt_path=None):
        torch.manual_seed(seed)
        learner, run = ours.RewardLearner(network()), trainer(package, max_epochs=epochs)
        run.fit(learner, DataLoader(samples, 8, shuffle=True), ckpt_path=ckpt_path)
        run.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return learner.state_dict()

    train(1, seed=0)
    resumed = train(3, seed=1, ckpt_path=tmp_path / "1.ckpt")
    torch.testing.assert_close(resumed, train(3, seed=0), rtol=0, atol=0)


@pytest.mark.parametrize("batch", [{"image": 0, "label": 1}, (0, 1, 2)])
def test_a_batch_of_another_form_is_explained(batch):
    with pytest.raises(TypeError, match="collate_fn"):
        split_batch(batch)


def test_early_stopping_and_a_plateau_scheduler(fit, package, ours):
    plateau = functools.partial(
        lr_scheduler.ReduceLROnPlateau, mode="max", patience=0, threshold=50
    )
    stopper = package.callbacks.EarlyStopping("val_accuracy", mode="max", min_delta=1, patience=2)
    run = fit(ours.RewardLearner(network(), scheduler=plateau), max_epochs=50, callbacks=[stopper])
    assert run.current_epoch == 3
    assert run.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.01)


def test_validation_and_testing_change_nothing_and_training_goes_on(trainer, fit, package, ours):
    learner = ours.RewardLearner(network())
    before = copy.deepcopy(learner.state_dict())
    for stage in (trainer(package).validate, trainer(package).test):
        (metrics,) = stage(learner, datamodule=ours.Digits(), verbose=False)
        assert 0 < next(iter(metrics.values())) < 0.3
    torch.testing.assert_close(learner.state_dict(), before)
    fit(learner, max_steps=1, precision="bf16-mixed")
    assert not torch.equal(learner.network[1].weight, before["network.1.weight"])


def test_the_callback_monitors_each_layer(fit, package, ours, tmp_path):
    logger = package.loggers.TensorBoardLogger(tmp_path)
    fit(
        ours.RewardLearner(network()),
        max_steps=5,
        logger=logger,
        callbacks=[ours.MonitorCallback(3)],
    )
    events = EventAccumulator(logger.log_dir).Reload()
    for tag in ("reward/rate", "activity/0/mean", "stability/1/share_positive"):
        assert [event.step for event in events.Scalars(tag)] == [1, 3, 5]
