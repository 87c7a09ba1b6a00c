"""A resumed run equals the unbroken one, whenever its checkpoint was written."""

import random
from functools import partial

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from tensorboard.backend.event_processing import event_accumulator, plugin_event_accumulator
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from tests.lightning.own import Own, assert_same, loader, network, samples
from torch_hebb.lightning import MonitorCallback

pytestmark = pytest.mark.filterwarnings(
    "ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning:pytorch_lightning.trainer"
)
HALVING = partial(ReduceLROnPlateau, patience=0, factor=0.5, threshold=50)  # at every validation


class Saving(pl.callbacks.Checkpoint):
    """Saves at every place where ModelCheckpoint can."""

    def __init__(self):
        self.paths = []

    def save(self, place, trainer):
        self.paths.append(f"{trainer.default_root_dir}/{trainer.global_step}-{place}.ckpt")
        trainer.save_checkpoint(self.paths[-1])

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.save(f"batch{index}", trainer)

    def on_validation_end(self, trainer, module):
        self.save("validation", trainer)

    def on_train_epoch_end(self, trainer, module):
        self.save("epoch", trainer)


class Noisy(Own):
    """Draws from every global generator, and counts its epochs."""

    def __init__(self):
        super().__init__(network(dropout=0.2), scheduler=HALVING)
        self.register_buffer("epochs", torch.zeros(()))

    def on_train_epoch_start(self):
        self.epochs += 1

    def training_step(self, batch, index):
        noise = random.random() + np.random.rand()
        return super().training_step((batch[0] + noise / 10, batch[1]), index)


class Stream(IterableDataset):
    def __iter__(self):
        return (samples()[index] for index in torch.randperm(16))


def shuffled():
    return loader(shuffle=True)


RUNS = {
    "epochs": (shuffled, {}),
    "steps": (shuffled, {"max_epochs": -1, "max_steps": 11}),
    "every other epoch": (shuffled, {"check_val_every_n_epoch": 2}),
    "within epochs": (shuffled, {"val_check_interval": 2}),
    "accumulated": (shuffled, {"accumulate_grad_batches": 3}),
    "own generator": (lambda: loader(shuffle=True, generator=torch.Generator()), {}),
    "sampler": (lambda: loader(sampler=DistributedSampler(samples(), 1, 0)), {}),
    "stream": (lambda: DataLoader(Stream(), 4), {}),
}


@pytest.fixture
def fit(trainer):
    def fit(seed, data=shuffled, path=None, **options):
        pl.seed_everything(seed, verbose=False)
        run, module = trainer(**{"max_epochs": 3} | options), Noisy()
        run.fit(module, data(), loader(), ckpt_path=path)
        return module

    return fit


def progress(module):
    run = module.trainer
    return run.global_step, run.current_epoch, run.optimizers[0].param_groups[0]["lr"]


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes_exactly_from_every_checkpoint(fit, name):
    (data, options), saving = RUNS[name], Saving()
    whole = fit(0, data, callbacks=[saving], **options)
    for path in saving.paths[2 : 12 : 1 if name == "epochs" else 2] + saving.paths[9:10]:
        resumed = fit(1, data, path, **options)
        assert_same(resumed, whole, path)
        assert progress(resumed) == progress(whole), path


@pytest.mark.parametrize("steps", [3, 4, 6])
def test_a_run_that_max_steps_ended_can_be_made_longer(fit, tmp_path, steps):
    saving = pl.callbacks.ModelCheckpoint(tmp_path / "saved")
    fit(0, max_steps=steps, callbacks=[saving]).trainer.save_checkpoint(tmp_path / "end.ckpt")
    whole = fit(0, max_steps=11)
    for path in (saving.best_model_path, tmp_path / "end.ckpt"):
        resumed = fit(
            1,
            path=path,
            max_steps=11,
            callbacks=[pl.callbacks.ModelCheckpoint(tmp_path / "saved", save_top_k=0)],
        )
        assert_same(resumed, whole, path)
        assert progress(resumed) == progress(whole)


def test_a_run_that_is_stopped_and_resumed_at_every_step_is_exact(fit, tmp_path):
    class Stopping(pl.Callback):  # as max_time does, which also forces a validation
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop = True

    path = None
    for seed in range(12):
        resumed = fit(seed, path=path, callbacks=[Stopping()])
        resumed.trainer.save_checkpoint(path := tmp_path / "last.ckpt")
    assert_same(resumed, fit(0))


def test_a_loader_with_a_state_of_its_own_is_restored_and_not_replayed(fit):
    class Counting:
        place = 0

        def __len__(self):
            return 4

        def __iter__(self):
            for self.place in range(self.place % 4 + 1, 5):  # noqa: B020
                served.append(self.place)
                yield list(loader(generator=torch.Generator()))[self.place - 1]

        def state_dict(self):
            return {"place": self.place}

        def load_state_dict(self, state):
            self.place = state["place"]

    served, saving = [], Saving()
    whole = fit(0, Counting, max_epochs=1, callbacks=[saving])
    assert_same(fit(1, Counting, saving.paths[1], max_epochs=1), whole)
    assert served == [1, 2, 3, 4, 3, 4]


@pytest.mark.parametrize("place", ["6-batch1", "4-batch3", "4-validation", "4-epoch"])
def test_the_curves_of_a_resumed_run_are_those_of_the_unbroken_one(fit, tmp_path, place):
    def charted(path, *callbacks):
        logger = pl.loggers.TensorBoardLogger(tmp_path, name="", version="")
        fit(
            0,
            path=path,
            logger=logger,
            log_every_n_steps=2,
            callbacks=[MonitorCallback(1), *callbacks],
        )
        events = event_accumulator.EventAccumulator(str(tmp_path)).Reload()
        served = plugin_event_accumulator.EventAccumulator(str(tmp_path)).Reload()
        assert len(served.Tensors("reward/rate")) == 12
        tags = "reward/rate", "val_accuracy"
        return [[(each.step, each.value) for each in events.Scalars(tag)] for tag in tags]

    whole = charted(None, Saving())
    if place == "4-batch3":  # the validation comes after this checkpoint, so it is repeated
        whole[1].insert(0, whole[1][0])
    assert charted(tmp_path / f"{place}.ckpt") == whole


def test_a_checkpoint_of_format_3_takes_the_plateau_step_that_it_owes(fit, tmp_path):
    whole = fit(0, callbacks=[Saving()])
    checkpoint, before = (torch.load(tmp_path / f"8-{end}.ckpt") for end in ("epoch", "batch3"))
    checkpoint |= {name: before[name] for name in ("optimizer_states", "lr_schedulers")}
    state = checkpoint.pop("torch_hebb_processes")[0]["random"]["now"]["torch"][0]
    checkpoint |= {"torch_hebb_format": 3, "torch_hebb_plateau": 0.5}
    torch.save(checkpoint | {"torch_hebb_random_state": state}, tmp_path / "old.ckpt")
    resumed = fit(1, path=tmp_path / "old.ckpt")
    assert progress(resumed) == progress(whole)
    ended = torch.get_rng_state()
    fit(0)
    assert torch.equal(ended, torch.get_rng_state())
