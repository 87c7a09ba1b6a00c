"""Tasks in time under a Trainer."""

import pytest
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

import torch_hebb as th
from torch_hebb.data import tasks
from torch_hebb.lightning import TaskLearner, TaskTrials

pytestmark = pytest.mark.filterwarnings(
    "ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning"
)


def network(task, **options):
    return {
        "rnn": th.DilutedRNN(task.input_size, 20, seed=0, **{"dt": task.dt} | options),
        "last": th.LastStep(),
        "output": th.DilutedLinear(20, task.choices, activation=th.Choice(), seed=1),
    }


def small(task):
    return TaskTrials(task, batch_size=4, epoch_size=12, evaluation_size=40, seed=0)


@pytest.mark.parametrize("credit", [th.Feedback, th.Perturbation])
def test_the_trainer_does_what_a_plain_loop_does(credit, trainer):
    task = tasks.ProAnti(dt=0.05)
    learner, model = TaskLearner(network(task), credit=credit), credit(network(task))
    trainer(max_epochs=2).fit(learner, small(task))
    loader = small(task).train_dataloader()
    for inputs, lengths, labels, *_ in [*loader, *loader]:
        th.reinforce(model, model(inputs, lengths=lengths).argmax(1) == labels)
    torch.testing.assert_close(learner.network.state_dict(), model.state_dict())


def test_no_two_epochs_or_splits_share_a_trial():
    data = small(tasks.PerceptualDecision())
    data.setup()
    train = data.train_dataloader()
    loaders = train, train, data.val_dataloader(), data.test_dataloader()
    first_steps = torch.cat([batch[0][:, 0] for loader in loaders for batch in loader])
    assert len(first_steps.unique(dim=0)) == 2 * 12 + 2 * 40


def test_each_task_is_scored_and_the_figures_reach_tensorboard(trainer, tmp_path):
    task = tasks.MultiTask(dt=0.05)
    learner, data, logger = TaskLearner(network(task)), small(task), TensorBoardLogger(tmp_path)
    (scores,) = trainer(logger=logger).test(learner, data, verbose=False)
    trials = data.splits["test"]
    right = (learner.eval()(trials.inputs, trials.lengths).argmax(1) == trials.labels).float()
    assert scores["test_accuracy"] == pytest.approx(right.mean())
    expected = right[trials.easy & (trials.task == 2)].mean()
    assert scores["test_easy_accuracy_ContextDecision"] == pytest.approx(expected)
    images = EventAccumulator(logger.log_dir).Reload().Tags()["images"]
    assert set(images) == {
        f"{n}/test" for n in ("rates", "trajectories", "psychometric", "spectrum")
    }


def test_a_users_loader_may_give_lengths_or_not(trainer):
    task = tasks.MatchToSample(dt=0.05, delay=0.3)
    trials, states = task.sample(8, seed=0), []
    for fields in trials, trials[:3], (trials.inputs, trials.labels):
        learner = TaskLearner(network(task))
        trainer(max_epochs=1).fit(learner, DataLoader(TensorDataset(*fields), batch_size=4))
        states.append(learner.state_dict())
    torch.testing.assert_close(states[1:], states[:2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda task: network(task, dt=0.01), "dt=0.05 s but the network's is dt=0.01"),
        (lambda task: network(task, stateful=True), "stateful=False"),
        (lambda task: network(task) | {"last": torch.nn.Identity()}, "put a LastStep"),
        (lambda task: network(tasks.ContextDecision(dt=0.05)), "2 outputs"),
        (lambda task: {"output": network(task)["output"]}, "with a DilutedRNN"),
    ],
)
def test_a_network_that_does_not_fit_is_refused(change, message, trainer):
    task = tasks.ProAnti(dt=0.05)
    with pytest.raises(ValueError, match=message):
        trainer(max_epochs=1).fit(TaskLearner(change(task)), small(task))
