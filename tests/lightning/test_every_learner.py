"""What a Trainer may do with any learner. The learners are listed in ``learners.py``."""

import copy
import multiprocessing
import sys

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch.utils.data import DataLoader, IterableDataset

from tests.lightning import learners
from torch_hebb import lightning

pytestmark = pytest.mark.filterwarnings(
    "ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning"
)


@pytest.fixture(params=learners.CASES)
def case(request):
    return learners.CASES[request.param]


def only(condition):
    """Run a test on the cases that meet a condition."""
    names = [name for name, case in learners.CASES.items() if condition(case)]
    return pytest.mark.parametrize("case", names, indirect=True)


with_data = only(lambda case: case.takes_data)


@pytest.fixture
def fit(trainer):
    def fit(learner, data, ckpt_path=None, **arguments):
        trainer(**{"max_epochs": 2} | arguments).fit(learner, data, ckpt_path=ckpt_path)
        return learner

    return fit


def assert_same(first, second):
    torch.testing.assert_close(
        first.state_dict(), second.state_dict(), rtol=0, atol=0, equal_nan=True
    )


class Stream(IterableDataset):
    """The batches of a loader, changed by a function, with no length."""

    def __init__(self, loader, change):
        self.loader, self.change = loader, change

    def __iter__(self):
        return map(self.change, self.loader)


def served(case, *changes):
    """A case whose training batches come through one DataLoader for each change."""
    learner, data = case()
    make = data.train_dataloader

    def train_dataloader():
        streams = [Stream(make(), change) for change in changes]
        loaders = [DataLoader(each, None, generator=torch.Generator()) for each in streams]
        return loaders if len(loaders) > 1 else loaders[0]

    data.train_dataloader = train_dataloader
    return learner, data


def test_the_table_has_every_learner():
    exported = [getattr(lightning, name) for name in lightning.__all__]
    modules = {cls for cls in exported if issubclass(cls, pl.LightningModule)}
    tested_apart = {lightning.PlasticModule, lightning.TableLearner}
    assert {type(case()[0]) for case in learners.CASES.values()} == modules - tested_apart


class SavingEachStep(pl.Callback):
    def on_train_batch_end(self, trainer, *_):
        trainer.save_checkpoint(f"{trainer.default_root_dir}/{trainer.global_step}.ckpt")


@with_data
def test_a_run_resumes_exactly_from_any_step(case, trainer, fit, tmp_path):
    (unbroken, data), run = case(), trainer(max_epochs=3, callbacks=[SavingEachStep()])
    run.fit(unbroken, data)
    steps = run.global_step // 3
    for step in {max(steps // 2, 1), steps, steps + 1, 2 * steps + 1}:
        learner, data = case()
        torch.manual_seed(step)
        assert_same(fit(learner, data, tmp_path / f"{step}.ckpt", max_epochs=3), unbroken)


@only(lambda case: not case.takes_data)
def test_a_run_in_an_environment_resumes_at_its_step(case, fit, tmp_path):
    unbroken = fit(*case(), callbacks=[SavingEachStep()])
    assert fit(*case(), tmp_path / "2.ckpt").agent.steps == unbroken.agent.steps == 60


@pytest.fixture
def quick_spawn(monkeypatch):
    """Start the workers from a server that has imported everything, and pickle for them as ever."""
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    if sys.platform == "linux":
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
        multiprocessing.set_forkserver_preload([learners.__name__, "torch._dynamo"])
        start = torch.multiprocessing.start_processes
        monkeypatch.setattr(
            torch.multiprocessing,
            "start_processes",
            lambda *args, **kwargs: start(*args, **kwargs | {"start_method": "forkserver"}),
        )


@only(lambda case: not case.takes_data)
@pytest.mark.usefixtures("quick_spawn")
def test_a_run_in_an_environment_refuses_ddp_spawn(case, fit):
    with pytest.raises(torch.multiprocessing.ProcessRaisedException, match="use one"):
        fit(*case(), devices=1, strategy="ddp_spawn")


@with_data
@pytest.mark.usefixtures("quick_spawn")
def test_ddp_spawn_returns_what_one_process_learns_from_the_joined_batches(case, fit):
    def build():
        learner, data = case()
        for module in learner.modules():  # each process would draw its own masks
            if isinstance(module, torch.nn.Dropout):
                module.p = 0
        return learner, data

    alone, (spawned, data) = fit(*build()), build()
    if case.parallel:
        data.batch_size //= 2
        if getattr(spawned, "update_size", None):
            spawned.update_size //= 2
    else:
        with pytest.raises(torch.multiprocessing.ProcessRaisedException, match=r"use (one|dev)"):
            fit(*build(), devices=2, strategy="ddp_spawn")
    fit(spawned, data, devices=2 if case.parallel else 1, strategy="ddp_spawn")
    learnt, expected = spawned.state_dict(), alone.state_dict()
    if case.samples:
        start = fit(*build(), max_epochs=0).state_dict()
        assert learnt.keys() == expected.keys()
        moved = [key for key in start if key.endswith(("weight", "feedback"))]
        assert moved
        assert not any(torch.equal(learnt[key], start[key]) for key in moved)
    else:
        torch.testing.assert_close(learnt, expected, rtol=1e-4, atol=1e-4, equal_nan=True)


def test_fit_validate_test_and_predict_may_come_in_any_order(case, trainer, fit):
    def evaluate(learner, data):
        run = trainer()
        if case.validates:
            assert run.validate(learner, data, verbose=False)[0]
        else:
            with pytest.raises(MisconfigurationException, match="No `validation_step"):
                run.validate(learner, data)
        if not case.takes_data:
            with pytest.raises(RuntimeError, match="no data to predict on"):
                run.predict(learner, data)
            return run.test(learner, data, verbose=False)
        return run.test(learner, data, verbose=False), run.predict(learner, data)

    plain, data = case()
    torch.manual_seed(1)
    fit(fit(plain, data), data)

    learner, data = case()
    evaluate(learner, data)
    torch.manual_seed(1)
    evaluate(fit(learner, data), data)
    assert_same(fit(learner, data), plain)
    torch.testing.assert_close(evaluate(learner, data), evaluate(plain, data), equal_nan=True)
    assert_same(learner, plain)


@with_data
def test_several_loaders_are_scored_and_predicted_one_by_one(case, trainer, fit):
    learner, data = case()
    fit(learner, data)
    whole = list(data.test_dataloader())
    halves = [tuple(tensor[: len(tensor) // 2] for tensor in batch) for batch in whole]
    loaders, run = [DataLoader(batches, batch_size=None) for batches in (whole, halves)], trainer()
    for score in [run.test, run.validate][: 1 + case.validates]:
        for index, together in enumerate(score(learner, loaders, verbose=False)):
            (apart,) = score(learner, loaders[index], verbose=False)
            assert together == {f"{name}/dataloader_idx_{index}": x for name, x in apart.items()}
    unlabelled = DataLoader([batch[0] for batch in whole], batch_size=None)
    expected = [run.predict(learner, loader) for loader in (unlabelled, loaders[1])]
    torch.testing.assert_close(run.predict(learner, loaders), expected, equal_nan=True)


@with_data
def test_an_iterable_data_set_teaches_what_its_batches_do(case, fit):
    length = {"max_epochs": 2, "max_steps": 2 * len(fit(*case()).trainer.train_dataloader)}
    assert_same(fit(*served(case, tuple), **length), fit(*case(), **length))


@with_data
def test_several_training_loaders_are_joined_or_refused(case, fit):
    learner, data = served(case, lambda b: [x[:1] for x in b], lambda b: [x[1:] for x in b])
    if case.joins_loaders:
        assert_same(fit(learner, data), fit(*served(case, tuple)))
    else:
        with pytest.raises((TypeError, ValueError), match="loader"):
            fit(learner, data)


@with_data
def test_batches_without_targets_are_learnt_or_refused(case, fit):
    learner, data = served(case, lambda batch: batch[0])
    if case.needs_targets:
        with pytest.raises(ValueError, match="no targets"):
            fit(learner, data)
    else:
        assert_same(fit(learner, data), fit(*served(case, tuple)))


def test_a_grad_scaler_changes_nothing(case, fit):
    def mixed(scaled):
        plugin = MixedPrecision("bf16-mixed", "cpu")
        plugin.scaler = torch.amp.GradScaler("cpu") if scaled else None
        return fit(*case(), plugins=[plugin])

    assert_same(mixed(True), mixed(False))


@with_data
def test_a_state_dict_fills_a_learner_that_has_met_no_data(case, fit):
    trained, (fresh, _) = fit(*case()), case()
    fresh.load_state_dict(copy.deepcopy(trained.state_dict()))
    assert_same(fresh, trained)


def test_a_module_that_only_gradients_could_train_is_named(case, fit):
    learner, data = case()
    fit(learner, data)
    next(m for m in learner.network.modules() if hasattr(m, "weight")).gain = torch.nn.PReLU()
    with pytest.warns(UserWarning, match=r"only gradients could train [\w.]*gain \(PReLU\)"):
        fit(learner, data)
