"""Lightning's weight averaging changes the weights of every learner, and nothing else."""

import copy

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    EMAWeightAveraging,
    ModelCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)
from torch import nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

import torch_hebb as th
from tests.lightning import learners
from tests.lightning.own import Own, assert_same, loader, network
from torch_hebb import lightning

pytestmark = pytest.mark.filterwarnings(
    "ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning",
    "ignore:Be aware that when using",
)


class Trajectory(pl.Callback):
    """Keeps the parameters after each step, and at the start of each epoch."""

    def __init__(self):
        self.steps, self.epochs = [], []

    def on_train_batch_end(self, trainer, module, *_):
        self.steps.append(copy.deepcopy(dict(module.named_parameters())))

    def on_train_epoch_start(self, trainer, module):
        self.epochs.append(copy.deepcopy(dict(module.named_parameters())))


def mean(states):
    return {name: torch.stack([each[name] for each in states]).mean(0) for name in states[0]}


def moving(states):
    average = states[0]
    for each in states[1:]:
        average = {name: 0.9 * value + 0.1 * each[name] for name, value in average.items()}
    return average


@pytest.fixture(params=[*learners.CASES, "table"])
def case(request, tmp_path):
    def table():
        torch.manual_seed(0)
        rows = [f"{a},{b},{'up' if a > b else 'down'}" for a, b in torch.randn(80, 2).tolist()]
        (tmp_path / "table.csv").write_text("\n".join(["a,b,y", *rows]))
        return lightning.TableLearner([8]), lightning.LabelledTable(tmp_path / "table.csv", "y")

    return learners.CASES.get(request.param, table)


def test_every_learner_is_averaged_or_refuses_before_training(trainer, case):
    (learner, data), saving = case(), ModelCheckpoint()
    run = trainer(max_epochs=2, callbacks=[WeightAveraging(), saving])
    if learner.sequential:
        with pytest.raises(ValueError, match="WeightAveraging cannot average"):
            run.fit(learner, data)
        return
    run.fit(learner, data)
    plain, data = case()
    trainer(max_epochs=2, callbacks=[trajectory := Trajectory()]).fit(plain, data)
    expected = plain.state_dict() | mean(trajectory.steps)
    torch.testing.assert_close(learner.state_dict(), expected)
    torch.testing.assert_close(torch.load(saving.best_model_path)["state_dict"], expected)
    validated = trainer().validate(learner, data, verbose=False)[0]
    assert validated == pytest.approx(
        {name: run.callback_metrics[name].item() for name in validated}
    )


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "averaging",
    [
        lambda: EMAWeightAveraging(decay=0.9),
        lambda: EMAWeightAveraging(decay=0.9, use_buffers=False),
        lambda: WeightAveraging(multi_avg_fn=get_ema_multi_avg_fn(0.9)),
    ],
)
def test_a_moving_average_leaves_the_wiring_and_resumes_exactly(
    trainer, tmp_path, sparse, averaging
):
    plain, averaged, resumed = (Own(network(sparse)) for _ in range(3))
    trainer(max_epochs=2, callbacks=[trajectory := Trajectory()]).fit(plain, loader())
    saving = ModelCheckpoint(tmp_path / "saved", "{step}", every_n_train_steps=5)
    trainer(max_epochs=2, callbacks=[averaging(), saving]).fit(averaged, loader(), loader())
    torch.testing.assert_close(averaged.state_dict(), plain.state_dict() | moving(trajectory.steps))
    run = trainer(max_epochs=2, callbacks=[averaging()])
    run.fit(resumed, loader(), loader(), ckpt_path=saving.best_model_path)
    assert_same(resumed, averaged)


def test_an_average_that_has_not_begun_keeps_what_was_learnt(trainer):
    plain, averaged = Own(), Own()
    trainer(max_epochs=1).fit(plain, loader())
    late = EMAWeightAveraging(update_starting_at_step=100)
    trainer(max_epochs=1, callbacks=[late]).fit(averaged, loader())
    assert_same(averaged, plain)


@pytest.mark.filterwarnings("ignore:SWA is currently only supported every epoch")
def test_stochastic_averaging_reaches_a_network_that_is_built_late(trainer):
    learner, data = learners.CASES["taught image"]()
    callbacks = [StochasticWeightAveraging(0.5, swa_epoch_start=2), trajectory := Trajectory()]
    trainer(max_epochs=3, callbacks=callbacks).fit(learner, data)
    torch.testing.assert_close(dict(learner.named_parameters()), mean(trajectory.epochs[1:]))


@pytest.mark.parametrize("averaging", [EMAWeightAveraging, lambda: StochasticWeightAveraging(0.5)])
def test_averaging_is_refused_together_with_rewiring(trainer, averaging):
    run = trainer(max_epochs=1, callbacks=[averaging(), lightning.RewiringCallback(every=1)])
    with pytest.raises(ValueError, match="cannot average weights while RewiringCallback"):
        run.fit(Own(), loader())


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "averaging", [EMAWeightAveraging, lambda: StochasticWeightAveraging(0.5, 1)]
)
def test_a_module_that_rewires_itself_under_averaging_is_stopped(trainer, sparse, averaging):
    class Rewiring(Own):
        def on_train_batch_end(self, *_):
            th.rewire(self, 0.3)

    with pytest.raises(RuntimeError, match="the wiring"):
        trainer(max_epochs=2, callbacks=[averaging()]).fit(Rewiring(network(sparse)), loader())


def test_stochastic_averaging_is_refused_with_batch_norm(trainer):
    module = Own(nn.Sequential(nn.BatchNorm1d(8, affine=False), network()))
    with pytest.raises(ValueError, match="batch norm"):
        trainer(max_epochs=2, callbacks=[StochasticWeightAveraging(0.5)]).fit(module, loader())
