import copy
from functools import partial

import numpy as np
import pytest
import torch
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_hebb as th
from torch_hebb.lightning import MemoryLearner, MonitorCallback, PatternFile, RandomPatterns


@pytest.mark.parametrize("sequential", [True, False])
def test_a_step_stores_its_batch_at_the_scheduled_rate(trainer, sequential):
    memory, data = th.DilutedRecurrent(30, dilution=0.2), RandomPatterns(4, 30)
    expected = copy.deepcopy(memory)
    expected.hebbian = th.rules.EnergySaving(rate=0.25)
    halved = partial(torch.optim.lr_scheduler.ConstantLR, factor=0.5)
    learner = MemoryLearner(memory, sequential=sequential, scheduler=halved)
    data.setup()
    batches = list(data.train_dataloader())
    trainer(max_steps=1).fit(learner, data)

    ((patterns,),) = batches
    if sequential:
        expected.store(patterns)
    else:
        expected.impose(patterns, patterns)
        expected.hebbian_update()
    torch.testing.assert_close(memory.weight, expected.weight)


def test_the_stabilities_close_in_on_the_margin(trainer, tmp_path):
    np.save(tmp_path / "patterns.npy", th.functional.random_patterns(8, 100).numpy())
    learner = MemoryLearner(th.DilutedRecurrent(100, activation=th.Sign()))
    logger = TensorBoardLogger(tmp_path)
    fit = trainer(max_epochs=12, logger=logger, callbacks=[MonitorCallback(every=1)])
    fit.fit(learner, PatternFile(tmp_path / "patterns.npy"))
    events = EventAccumulator(logger.log_dir, {"histograms": 0}).Reload()
    first, *_, last = events.Histograms("stability/layer/all")
    assert first.histogram_value.min < 0.5
    assert 0.95 < last.histogram_value.min <= last.histogram_value.max < 1.05
    assert fit.callback_metrics["val_accuracy"] == fit.callback_metrics["val_stored"] == 1


@pytest.mark.parametrize("sequential", [True, False])
def test_an_overloaded_run_shows_all_its_patterns_even_after_a_resume(
    trainer, tmp_path, sequential
):
    def fit(steps, **resume):
        learner = MemoryLearner(th.DilutedRecurrent(30), sequential=sequential)
        run = trainer(max_steps=steps, logger=logger, callbacks=[MonitorCallback()])
        run.fit(learner, data, **resume)
        run.save_checkpoint(tmp_path / "last.ckpt")
        stability = learner.network.stability(data.patterns)
        events = EventAccumulator(logger.log_dir).Reload()
        for tag, value in (
            ("least", stability.min()),
            ("share_positive", (stability > 0).sum() / 2400),
        ):
            assert events.Scalars(f"stability/layer/{tag}")[-1].value == pytest.approx(value.item())
        assert events.Scalars("stability/layer/share_held")[-1].value < 0.2

    data, logger = RandomPatterns(80, 30, batch_size=4), TensorBoardLogger(tmp_path, version="")
    fit(40)
    fit(41, ckpt_path=tmp_path / "last.ckpt")


def test_summed_changes_that_overshoot_are_refused(trainer):
    learner = MemoryLearner(th.DilutedRecurrent(30, activation=th.Sign()), sequential=False)
    with pytest.raises(th.DivergenceError, match=r"64 patterns overshoot.*lower the rule's rate"):
        trainer(max_epochs=20).fit(learner, RandomPatterns(64, 30))


def test_among_winners_a_fixed_point_may_have_negative_stabilities(trainer):
    memory = th.DilutedRecurrent(20, activation=th.KWinners(5), threshold=100.0)
    pattern = (torch.arange(20) < 5).float()
    memory.set_weights(pattern.outer(pattern), ignore_absent=True)
    (scores,) = trainer().validate(MemoryLearner(memory), [pattern[None]], verbose=False)
    assert scores["val_stored"] == 1


def test_the_monitor_writes_beside_another_logger_and_finds_layers_anywhere(trainer, tmp_path):
    learner, logger = MemoryLearner(th.DilutedRecurrent(30)), CSVLogger(tmp_path)
    learner.other = th.DilutedLinear(2, 2, plastic=False)
    run = trainer(max_steps=1, logger=logger, callbacks=[MonitorCallback()])
    run.fit(learner, RandomPatterns(2, 30))
    tags = EventAccumulator(logger.log_dir).Reload().Tags()["scalars"]
    assert {"stability/network/least", "weights/other/rms"} <= set(tags)


def test_sequential_storage_refuses_accumulated_batches(trainer):
    run = trainer(max_epochs=1, accumulate_grad_batches=2)
    with pytest.raises(RuntimeError, match="sequential=False"):
        run.fit(MemoryLearner(th.DilutedRecurrent(3)), RandomPatterns(2, 3))
