"""Schedulers and callbacks that watch a score, and runs that go on from any checkpoint."""

from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.cli import ReduceLROnPlateau as Watching
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

import torch_hebb as th
from tests.lightning.own import Own, loader
from torch_hebb.lightning import Digits, MonitorCallback, RewardLearner

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*does not have many workers", "ignore:Be aware that when using"
)


def learner(**options):
    layers = {
        "hidden": th.DilutedLinear(64, 32, activation=nn.ReLU(), seed=0),
        "output": th.DilutedLinear(32, 10, activation=th.Choice(), seed=1),
    }
    return RewardLearner(layers, credit=th.Feedback, **options)


def digits():
    return Digits(batch_size=216, seed=0)  # six batches


@pytest.mark.parametrize("kind", [ReduceLROnPlateau, partial(Watching, monitor="val_accuracy")])
def test_a_plateau_scheduler_keeps_the_rate_while_the_accuracy_rises(trainer, kind):
    run = trainer(max_epochs=3)
    run.fit(learner(scheduler=partial(kind, patience=0)), digits())
    assert run.lr_scheduler_configs[0].scheduler.best == run.callback_metrics["val_accuracy"]
    assert run.optimizers[0].param_groups[0]["lr"] == 1


class Scripted(Own):
    """Logs given values, one at each validation."""

    def __init__(self, metric, values, **options):
        super().__init__(**options)
        self.metric, self.values = metric, values

    def validation_step(self, batch, index, dataloader_idx=0):
        self.log(self.metric, 0.0 if dataloader_idx else self.values[self.current_epoch])


@pytest.mark.parametrize(
    ("metric", "best", "epochs"),
    [
        *((name, 0.8, 4) for name in ("val_accuracy", "return", "val/reward", "val_overlap")),
        *((name, 0.2, 3) for name in ("val_error", "reward_prediction_error")),
    ],
)
def test_callbacks_maximize_a_score_and_minimize_the_rest(trainer, metric, best, epochs):
    stopping = EarlyStopping(metric, patience=2, min_delta=0.05)
    saving = ModelCheckpoint(monitor=metric)
    run = trainer(max_epochs=6, callbacks=[stopping, saving])
    run.fit(Scripted(metric, [0.2, 0.78, 0.8, 0.5, 0.5, 0.5]), loader(), loader())
    assert (float(saving.best_model_score), run.current_epoch) == (pytest.approx(best), epochs)


@pytest.mark.parametrize(
    ("metric", "loaders", "every", "rate"),
    [("val_accuracy", 2, 1, 1), ("val_accuracy", 1, 2, 1), ("val_error", 1, 1, 1e-3)],
)
def test_a_plateau_scheduler_steps_once_for_each_validation(trainer, metric, loaders, every, rate):
    plateau = partial(ReduceLROnPlateau, patience=0)
    module = Scripted(metric, [0.1, 0.2, 0.3, 0.4], scheduler=plateau)
    run = trainer(max_epochs=4, check_val_every_n_epoch=every, num_sanity_val_steps=1)
    run.fit(module, loader(), [loader()] * loaders)
    assert run.lr_scheduler_configs[0].scheduler.last_epoch == 4 // every
    assert run.optimizers[0].param_groups[0]["lr"] == pytest.approx(rate)


def test_a_plateau_scheduler_may_watch_a_metric_of_training(trainer):
    class Logging(Own):
        def training_step(self, batch, index):
            self.log("reward", float(self.current_epoch), on_step=False, on_epoch=True)
            return super().training_step(batch, index)

    run = trainer(max_epochs=3)
    run.fit(Logging(scheduler=partial(Watching, monitor="reward")), loader(), loader())
    scheduler = run.lr_scheduler_configs[0].scheduler
    assert (scheduler.best, scheduler.last_epoch) == (2, 3)


@pytest.mark.parametrize("validated", [False, True])
def test_a_plateau_scheduler_without_its_metric_is_refused_before_training(trainer, validated):
    run = trainer(max_epochs=1, num_sanity_val_steps=1, limit_val_batches=int(validated) * 2)
    with pytest.raises(ValueError, match="plateau scheduler watches val_accuracy"):
        run.fit(Scripted("other", [0.0], scheduler=ReduceLROnPlateau), loader(), loader())
    assert run.global_step == 0


def test_a_resume_amid_accumulated_batches_is_exact(trainer, tmp_path):
    options = {"max_epochs": 1, "accumulate_grad_batches": 2, "val_check_interval": 3}
    saving = ModelCheckpoint(tmp_path / "all", save_top_k=-1)
    trainer(callbacks=[saving], **options).fit(whole := learner(), digits())
    path = min((tmp_path / "all").iterdir())
    assert torch.load(path)["optimizer_states"][0]["collected"]
    trainer(**options).fit(resumed := learner(), digits(), ckpt_path=path)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_the_monitor_counts_optimizer_steps_and_the_rewards_of_all_their_batches(trainer, tmp_path):
    class Alternating(MonitorCallback):
        def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
            rewards = {"reward": torch.full((4,), batch_idx % 3 == 0)}
            super().on_train_batch_end(trainer, module, rewards, batch, batch_idx)

    logger = pl.loggers.TensorBoardLogger(tmp_path, name="", version="")
    run = trainer(
        max_epochs=2, accumulate_grad_batches=3, callbacks=[Alternating(1)], logger=logger
    )
    run.fit(learner(), digits())
    rates = EventAccumulator(str(tmp_path)).Reload().Scalars("reward/rate")
    assert [event.step for event in rates] == [1, 2, 3, 4]
    assert [event.value for event in rates] == pytest.approx([1 / 3] * 4)
