"""A user's own module: a PlasticModule, or a plain LightningModule that is told what to do."""

import importlib
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.tuner import Tuner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.optim.lr_scheduler import ExponentialLR

import torch_hebb as th
from tests.lightning.own import Own, assert_same, loader, network
from torch_hebb.lightning import Digits, MonitorCallback, PlasticModule, RewardLearner

pytestmark = pytest.mark.filterwarnings(
    "ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning"
)
HALVING = {"scheduler": partial(ExponentialLR, gamma=0.5), "scheduler_interval": "step"}


def stepping(finish, base=PlasticModule, *, manual=False, **options):
    """Return a module whose training_step ends in ``finish(module, reward)``."""

    class Stepping(base):
        def training_step(self, batch, index):
            return finish(self, self.net(batch[0]).argmax(1) == batch[1])

    module = Stepping(**options)
    module.net, module.automatic_optimization = network(), not manual
    return module


def looped(learn=th.reinforce, steps=4):
    net = network()
    for step, (x, y) in zip(range(steps), loader(), strict=False):
        learn(net, net(x).argmax(1) == y, **({} if steps == 4 else {"scale": 0.5**step}))
    return net


def collecting(module, reward):
    module.optimizers().collect(reward)
    return reward


def reinforcing(module, reward):
    th.reinforce(module, reward)
    return reward


def manually(module, reward):
    module.optimizers().collect(reward)
    module.optimizers().step()
    return reward


ENDINGS = {
    "tensor": lambda _, reward: reward,
    "list": lambda _, reward: reward.tolist(),
    "dict": lambda _, reward: {"reward": reward, "note": 1},
    "collected": collecting,
    "reinforced": reinforcing,
    "manual": manually,
}


@pytest.mark.parametrize("name", ENDINGS)
def test_each_reward_is_learnt_once_counted_and_charted(trainer, tmp_path, name):
    module = stepping(ENDINGS[name], manual=name == "manual")
    logger, saving = pl.loggers.TensorBoardLogger(tmp_path), pl.callbacks.ModelCheckpoint()
    trainer(max_steps=4, logger=logger, callbacks=[MonitorCallback(1), saving]).fit(
        module, loader()
    )
    torch.testing.assert_close(module.net.state_dict(), looped().state_dict())
    assert torch.load(saving.best_model_path, weights_only=True)["global_step"] == 4
    assert len(EventAccumulator(logger.log_dir).Reload().Scalars("reward/rate")) == 4


@pytest.mark.parametrize(
    ("package", "ours"), [("pytorch_lightning", ""), ("lightning.pytorch", ".pytorch")]
)
def test_a_scheduler_drives_the_rates_in_both_packages(trainer, package, ours):
    base = importlib.import_module(f"torch_hebb.lightning{ours}").PlasticModule
    module = stepping(ENDINGS["tensor"], base, **HALVING)
    trainer(importlib.import_module(package), max_steps=3).fit(module, loader())
    torch.testing.assert_close(module.net.state_dict(), looped(steps=3).state_dict())


def test_a_signed_signal_modulates(trainer):
    module = stepping(lambda _, reward: {"signal": 2 * reward.float() - 1})
    trainer(max_epochs=1).fit(module, loader())
    expected = looped(lambda net, reward: th.modulate(net, 2 * reward.float() - 1))
    torch.testing.assert_close(module.net.state_dict(), expected.state_dict())


def test_a_choice_learns_from_a_negative_reward_as_in_a_plain_loop(trainer):
    module = stepping(lambda _, reward: 2 * reward.float() - 1)
    trainer(max_epochs=1).fit(module, loader())
    expected = looped(lambda net, reward: th.reinforce(net, 2 * reward.float() - 1))
    torch.testing.assert_close(module.net.state_dict(), expected.state_dict())


def test_accumulated_batches_act_as_one(trainer):
    def layer():
        return th.DilutedLinear(8, 2, activation=th.KWinners(1), seed=0)

    module, plain, (x, y) = Own(layer()), layer(), loader().dataset.tensors
    trainer(max_epochs=1, accumulate_grad_batches=4).fit(module, loader())
    th.reinforce(plain, plain(x).argmax(1) == y)
    torch.testing.assert_close(module.net.weight, plain.weight)


def test_a_step_without_a_reward_teaches_unsupervised_rules_and_is_otherwise_refused(trainer):
    module = stepping(lambda *_: None)
    with pytest.raises(TypeError, match="must return the reward"):
        trainer(max_epochs=1).fit(module, loader())
    module.net, plain = (th.DilutedLinear(8, 2, hebbian=th.rules.Oja(), seed=0) for _ in "ab")
    trainer(max_epochs=1).fit(module, loader())
    for x, _ in loader():
        plain(x), th.reinforce(plain, 1)
    torch.testing.assert_close(module.net.weight, plain.weight)


def test_a_step_may_say_that_it_has_no_reward(trainer):
    trainer(max_epochs=1).fit(module := stepping(lambda *_: {"reward": None}), loader())
    assert torch.equal(module.net[1].weight, network()[1].weight)


@pytest.mark.parametrize(
    ("options", "settings", "ignored"),
    [(HALVING, {}, "a scheduler"), ({}, {"accumulate_grad_batches": 2}, "several accumulated")],
)
def test_reinforce_is_refused_where_it_would_bypass_the_trainer(
    trainer, options, settings, ignored
):
    with pytest.raises(RuntimeError, match=f"ignores {ignored}"):
        trainer(max_epochs=1, **settings).fit(stepping(reinforcing, **options), loader())


def test_no_hook_has_to_call_super(trainer, tmp_path):
    class Overriding(Own):
        def nothing(self, *args, **kwargs):
            return None

        setup = configure_callbacks = on_fit_start = on_train_batch_start = nothing
        on_save_checkpoint = nothing

        def training_step(self, batch, index):
            return super().training_step(batch, index).float()

    (run := trainer(max_steps=2)).fit(Overriding(), loader())
    run.save_checkpoint(tmp_path / "half.ckpt")
    trainer(max_steps=4).fit(module := Overriding(), loader(), ckpt_path=tmp_path / "half.ckpt")
    torch.testing.assert_close(module.net.state_dict(), looped().state_dict())


def test_manual_optimization_may_train_a_part_by_gradients(trainer):
    class Mixed(PlasticModule):
        def __init__(self):
            super().__init__(network())
            self.critic, self.automatic_optimization = nn.Linear(8, 1), False

        def configure_optimizers(self):
            return th.LocalOptimizer(self.network), torch.optim.SGD(self.critic.parameters(), 0.1)

        def training_step(self, batch, index):
            local, sgd = self.optimizers()
            local.collect(reward := self(batch[0]).argmax(1) == batch[1])
            self.manual_backward((self.critic(batch[0])[:, 0] - reward.float()).square().mean())
            local.step(), sgd.step()

    before = (module := Mixed()).critic.weight.clone()
    trainer(max_epochs=1).fit(module, loader())
    torch.testing.assert_close(module.network.state_dict(), looped().state_dict())
    assert not torch.equal(module.critic.weight, before)


@pytest.mark.parametrize("finder", ["lr_find", "scale_batch_size"])
def test_a_finder_is_refused_by_name_and_the_trainer_then_trains(trainer, finder):
    module, data, run = RewardLearner(th.DilutedLinear(64, 10)), Digits(), trainer(max_steps=1)
    with pytest.raises(ValueError, match=finder):
        getattr(Tuner(run), finder)(module, datamodule=data)
    run.fit(module, data)
    assert (run.global_step, data.batch_size) == (1, 16)


def test_gradient_clipping_is_refused(trainer):
    with pytest.raises(ValueError, match="gradient_clip_val"):
        trainer(max_steps=1, gradient_clip_val=1.0).fit(module := Own(), loader())
    assert_same(module, Own())


class Plain(pl.LightningModule):
    def configure_optimizers(self):
        return None


@pytest.mark.filterwarnings("ignore:.*will run with no optimizer")
@pytest.mark.parametrize(
    ("finish", "manual"),
    [(reinforcing, True), (reinforcing, False), (ENDINGS["dict"], False)],
    ids=["no step", "reward as a loss", "reward in a dict"],
)
def test_a_plain_module_is_told_what_to_do(trainer, tmp_path, finish, manual):
    logger = pl.loggers.TensorBoardLogger(tmp_path)
    run = trainer(max_steps=3, max_epochs=2, logger=logger, callbacks=[MonitorCallback()])
    with pytest.raises(Exception, match=r"subclass torch_hebb\.lightning\.PlasticModule"):
        run.fit(stepping(finish, Plain, manual=manual), loader())


@pytest.mark.filterwarnings("ignore:.*will run with no optimizer")
def test_a_plain_module_that_follows_the_advice_counts_its_steps(trainer):
    def counting(module, reward):
        th.reinforce(module, reward)
        module.optimizers().step()

    run = trainer(max_steps=0)
    run.fit(Own(), loader())  # it keeps the callbacks of a PlasticModule
    run.fit_loop.epoch_loop.max_steps = 4
    run.fit(module := stepping(counting, Plain, manual=True), loader())
    torch.testing.assert_close(module.net.state_dict(), looped().state_dict())


def test_a_learner_that_was_pickled_before_there_were_teachers_trains(trainer):
    stored = RewardLearner(network()).__getstate__()
    del stored["teacher"], stored["torch_hebb_format"]
    (learner := RewardLearner.__new__(RewardLearner)).__setstate__(stored)
    trainer(max_epochs=1).fit(learner, loader())
    torch.testing.assert_close(learner.network.state_dict(), looped().state_dict())
