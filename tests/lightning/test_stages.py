import itertools

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.lightning import RewardLearner
from torch_hebb.lightning.cache import FrozenFeatures
from torch_hebb.lightning.tensors import TensorSplits
from torch_hebb.rules import Instar, Oja


class Counting(nn.Module):
    samples = 0

    def forward(self, x):
        self.samples += len(x)
        return x


class Bars(TensorSplits):
    """Noise with a bright row, whose place is the class."""

    def __init__(self):
        super().__init__(batch_size=8, seed=0)

    def load(self):
        x = torch.rand(40, 1, 4, 4, generator=torch.Generator().manual_seed(0))
        labels = torch.arange(40) % 4
        x[torch.arange(40), 0, labels] += 2
        return {"train": (x[:32], labels[:32]), "val": (x[32:], labels[32:])}


def learner(**arguments):
    rule = Instar(0.1, conscience=0.1)
    network = {
        "conv": th.DilutedConv2d(1, 6, 2, activation=th.KWinners(2), hebbian=rule, seed=0),
        "count": Counting(),
        "flatten": nn.Flatten(),
        "hidden": th.DilutedLinear(54, 40, hebbian=Oja(), seed=1),
        "output": th.DilutedLinear(40, 4, activation=th.KWinners(1), seed=2),
    }
    return RewardLearner(
        network, **{"stages": {"count": 0.5, "hidden": 1}, "update_size": 4} | arguments
    )


class Changes(pl.Callback):
    def __init__(self):
        self.moved = []

    def on_train_batch_start(self, trainer, model, *_):
        self.before = {name: weight.clone() for name, weight in model.network.named_parameters()}

    def on_train_batch_end(self, trainer, model, *_):
        now = model.network.named_parameters()
        self.moved.append("".join(n[0] for n, w in now if not torch.equal(w, self.before[n])))


@pytest.mark.parametrize(
    ("stages", "moved"),
    [
        ({"count": 0.5, "hidden": 1}, list("cchhhhoo")),
        ({"conv": 0}, ["ho"] * 8),
        (None, ["cho"] * 8),
    ],
)
def test_each_layer_learns_in_its_stage_only(trainer, stages, moved):
    changes = Changes()
    trainer(max_epochs=2, callbacks=[changes]).fit(learner(stages=stages), datamodule=Bars())
    assert changes.moved == moved


def test_frozen_features_are_computed_once_and_change_nothing(trainer):
    models = [learner(stages={"count": 1}, cache_mb=size) for size in (1, 0)]
    for model in models:
        trainer(max_epochs=4).fit(model, datamodule=Bars())
    assert [model.network.count.samples for model in models] == [2 * 40, 4 * 40]
    torch.testing.assert_close(*(model.state_dict() for model in models), rtol=0, atol=0)


@pytest.mark.parametrize("steps", [1, 4, 7])
def test_a_run_resumes_exactly_in_any_stage(trainer, tmp_path, steps):
    class Saving(pl.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == steps:
                trainer.save_checkpoint(tmp_path / "stop.ckpt")

    unbroken, resumed = learner(), learner()
    trainer(max_epochs=3, callbacks=[Saving()]).fit(unbroken, datamodule=Bars())
    trainer(max_epochs=3).fit(
        resumed, datamodule=Bars(), ckpt_path=tmp_path / "stop.ckpt", weights_only=True
    )
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_accumulated_batches_may_straddle_two_stages(trainer):
    changes = Changes()
    model = learner(stages={"hidden": 0.25}, update_size=None)
    trainer(max_epochs=1, accumulate_grad_batches=2, callbacks=[changes]).fit(model, Bars())
    assert changes.moved == ["", "cho", "", "o"]


@pytest.mark.filterwarnings("ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning")
def test_a_stage_that_ends_within_a_stream_needs_its_length(trainer):
    def stream():
        return itertools.cycle([(torch.rand(8, 1, 4, 4), torch.arange(8) % 4)])

    with pytest.raises(ValueError, match="the training loader has no length"):
        trainer(max_steps=8).fit(learner(), stream())
    changes = Changes()
    trainer(max_epochs=2, limit_train_batches=4, callbacks=[changes]).fit(learner(), stream())
    assert changes.moved == list("cchhhhoo")


def test_a_run_that_never_reaches_the_reward_warns(trainer):
    with pytest.warns(UserWarning, match="before its last stage"):
        trainer(max_epochs=1).fit(learner(), datamodule=Bars())


@pytest.mark.parametrize("stages", [{"pool": 1}, {"output": 1}, {"hidden": 1, "conv": 1}])
def test_stages_must_name_modules_in_order(stages):
    with pytest.raises(ValueError, match="stages must name modules"):
        learner(stages=stages)


def test_a_rewarded_layer_cannot_be_in_an_early_stage():
    network = {"first": th.DilutedLinear(2, 2), "second": th.DilutedLinear(2, 2)}
    with pytest.raises(ValueError, match="no guess to reward"):
        RewardLearner(network, stages={"first": 1})


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.bool])
@pytest.mark.parametrize("shape", [(), (1,), (3, 7)])
def test_the_cache_returns_binary_and_graded_samples_exactly(dtype, shape):
    x = torch.cat([torch.randn(20, *shape), torch.randint(2, (20, *shape))]).to(dtype)
    cache = FrozenFeatures(nn.Sequential(nn.Identity()), capacity=300)
    for rows in (torch.arange(20, 30), torch.randperm(40), torch.arange(5)):
        torch.testing.assert_close(cache(x[rows]), x[rows], rtol=0, atol=0)


def test_binary_features_take_one_bit_each():
    counting = Counting()
    cache = FrozenFeatures(nn.Sequential(counting), capacity=64 * 8)
    cache(torch.eye(64))
    cache(torch.eye(64))
    assert counting.samples == 64
