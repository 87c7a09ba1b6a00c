import copy
from functools import partial

import numpy as np
import pytest
import torch
from pytorch_lightning.loggers import TensorBoardLogger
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


def test_sequential_storage_refuses_accumulated_batches(trainer):
    run = trainer(max_epochs=1, accumulate_grad_batches=2)
    with pytest.raises(RuntimeError, match="sequential=False"):
        run.fit(MemoryLearner(th.DilutedRecurrent(3)), RandomPatterns(2, 3))
