import pytest
import pytorch_lightning as pl
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torch_hebb as th
from tests.lightning.learners import Bars
from torch_hebb.lightning import ImageLearner
from torch_hebb.lightning.image_data import ImageSplits
from torch_hebb.lightning.images import IMAGES_KEY
from torch_hebb.lightning.pictures import Confusion


def learner(**arguments):
    torch.manual_seed(0)
    conv = th.DilutedConv2d(
        1,
        8,
        3,
        padding=1,
        patch_transform=nn.LayerNorm(9, elementwise_affine=False),
        activation=th.KWinners(2),
        hebbian=th.rules.KrotovHopfield(0.2, conscience=0.1),
    )
    return ImageLearner({"conv": conv}, **{"stages": {"conv": 0.5}, "update_size": 2} | arguments)


def test_it_learns_and_draws_its_filters_and_confusion(trainer, tmp_path):
    model, data = learner(dilution=0.25), Bars()
    run = trainer(max_epochs=4, logger=pl.loggers.TensorBoardLogger(tmp_path))
    run.fit(model, data)
    assert run.test(model, data, verbose=False) == [{"test_accuracy": 1.0}]
    assert model.network.output.active_inputs.tolist() == [2 * 16 * 0.75] * 4
    assert run.optimizers[0].param_groups[0]["lr"] == 0
    tags = EventAccumulator(run.logger.log_dir).Reload().Tags()["images"]
    assert set(tags) == {"weights/conv/filters", "confusion/val", "confusion/test"}


@pytest.mark.parametrize("stages", [{"conv": 0.5}, None])
def test_only_right_or_wrong_reaches_the_weights(trainer, monkeypatch, stages):
    """A second run with no labels, told the verdicts of the first, must end on the same bits."""
    for name in ("backward", "grad"):
        monkeypatch.setattr(torch.autograd, name, lambda *_, **__: pytest.fail("a gradient"))
    told = []

    def fit(relabel):
        model, data = learner(stages=stages), Bars()
        judge = model.reward
        model.reward = lambda output, target: judge(output, relabel(output, target))
        run = trainer(max_epochs=3, limit_val_batches=0)
        run.fit(model, data)
        return model

    def honest(output, target):
        assert output.sum(1).tolist() == [1] * len(output)  # one guess
        told.append(output.argmax(1) == target)
        return target

    first = fit(honest)
    verdicts = torch.cat(told)
    assert len(verdicts) == 3 * 36 - (24 if stages else 0)  # one verdict a presentation
    assert 0 < verdicts.sum() < len(verdicts)

    # This time the data has no true labels at all: the verdicts are played back.
    def unlabelled(self):
        splits = ImageSplits.load(self)
        return {name: (x, torch.zeros_like(y)) for name, (x, y) in splits.items()}

    monkeypatch.setattr(Bars, "load", unlabelled)
    second = fit(lambda output, _: (output.argmax(1) + ~told.pop(0)) % 4)
    torch.testing.assert_close(second.state_dict(), first.state_dict(), rtol=0, atol=0)
    assert not any(w.requires_grad or w.grad is not None for w in first.network.parameters())


def test_a_run_resumes_exactly_but_not_on_other_classes(trainer, tmp_path):
    saving = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    unbroken, resumed, stop = learner(), learner(), tmp_path / "epoch=0.ckpt"
    trainer(max_epochs=3, callbacks=[saving]).fit(unbroken, Bars())
    with pytest.warns(UserWarning, match="Please add the following callbacks"):
        trainer(max_epochs=3).fit(resumed, Bars(), ckpt_path=stop, weights_only=True)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    with pytest.raises(ValueError, match="the data and the network disagree"):
        trainer(max_epochs=3).fit(learner(), Bars("abdc"), ckpt_path=stop)


def test_deep_images_must_keep_the_scale_of_training(trainer, tmp_path):
    class Deep(Bars):
        def read(self):
            return super().read()._replace(value_range=self.value_range)

    def deep(white):
        data = Deep()
        data.value_range = (0, white)
        return data

    run, path = trainer(max_epochs=1), tmp_path / "deep.ckpt"
    run.fit(learner(), deep(511))
    run.save_checkpoint(path)
    with pytest.raises(ValueError, match="the value_range that was trained on"):
        trainer().test(learner(), deep(4095), ckpt_path=path)

    first_release = torch.load(path)
    del first_release["state_dict"][IMAGES_KEY], first_release[IMAGES_KEY]["value_range"]
    torch.save(first_release, path)
    with pytest.raises(ValueError, match=r"pass value_range=\(0, 65535\)"):
        trainer().test(learner(), deep(511), ckpt_path=path, verbose=False)


def test_shifted_training_images_stay_out_of_the_cache(trainer):
    class Counting(pl.Callback):
        def on_train_end(self, trainer, model):
            self.kept = len(model._stages.frozen._rows)

    trainer(max_epochs=2, callbacks=[counting := Counting()]).fit(learner(), Bars(shift=1))
    assert counting.kept == 12  # the validation images


def test_it_trains_with_no_validation_split(trainer):
    run = trainer(max_epochs=1)
    with pytest.warns(UserWarning, match="length of `Batches` across ranks is zero"):
        run.fit(learner(), Bars(val_share=0))
    assert run.global_step == 6


def test_data_without_classes_is_refused(trainer):
    with pytest.raises(TypeError, match="needs a data module with `classes`"):
        trainer().test(learner(), [(torch.zeros(1, 1, 4, 4), torch.zeros(1))])


def test_confusion_has_a_row_for_each_true_class():
    confusion = Confusion()
    confusion.add(torch.eye(2)[[1, 1, 0]], torch.tensor([0, 1, 0]))
    confusion.add(torch.eye(2)[[1]], torch.tensor([0]))
    assert confusion.counts.tolist() == [[1, 2], [0, 1]]
