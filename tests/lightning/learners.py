"""A tiny instance of every learner with its data, and what each of them cannot do."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import nn

import torch_hebb as th
from torch_hebb import lightning
from torch_hebb.data.image_sets import ImageSet
from torch_hebb.data.tasks import ContextDecision
from torch_hebb.lightning.image_data import ImageSplits


class Bars(ImageSplits):
    """Noise with a bright row, whose place is the class. There are 36 training images."""

    def __init__(self, classes="abcd", val_share=0.25, batch_size=8, **augmentation):
        shares = {"test": 0.25, "val": val_share}
        super().__init__(batch_size, shares, split_seed=0, seed=0, **augmentation)
        self.names = list(classes)

    def read(self):
        generator = torch.Generator().manual_seed(0)
        images = torch.randint(60, (64, 1, 4, 4), generator=generator, dtype=torch.uint8)
        labels = torch.arange(64) % 4
        images[torch.arange(64), 0, labels] = 255
        return ImageSet(self.names, {"train": (images, labels)})


class Case(NamedTuple):
    """A row of the table.

    Attributes:
        build: Makes the learner and its data module.
        takes_data: Whether it learns from loaders, and not from an environment.
        needs_targets: Whether batches without targets are refused.
        validates: Whether it has a validation step.
        parallel: Whether several processes can share a run.
        samples: Whether it draws its answers, so that they depend on how a batch is shared out.
        joins_loaders: Whether it trains on several loaders side by side.
    """

    build: Callable
    takes_data: bool = True
    needs_targets: bool = True
    validates: bool = True
    parallel: bool = True
    samples: bool = False
    joins_loaders: bool = True

    def __call__(self):
        torch.manual_seed(0)
        return self.build()


def reward():
    network = {
        "flatten": nn.Flatten(),
        "dropout": nn.Dropout(0.1),
        "hidden": th.DilutedLinear(16, 20, dilution=0.3, activation=th.KWinners(4), noise=0.01),
        "output": th.DilutedLinear(20, 4, activation=th.KWinners(1), sparse=True),
    }
    return lightning.RewardLearner(network, update_size=4), Bars()


def unsupervised():
    layer = th.DilutedLinear(16, 4, activation=nn.Identity(), hebbian=th.rules.Oja(0.01))
    return lightning.RewardLearner({"flatten": nn.Flatten(), "layer": layer}), Bars()


def image():
    conv = th.DilutedConv2d(1, 6, 2, activation=th.KWinners(2), hebbian=th.rules.Instar(0.1))
    return lightning.ImageLearner({"conv": conv}, stages={"conv": 1}), Bars(flip=True, shift=1)


def feedback():
    hidden = th.DilutedLinear(16, 12, dilution=0.3, activation=nn.ReLU())
    network = nn.Sequential(nn.Flatten(), hidden, th.DilutedLinear(12, 4, activation=th.Choice()))
    return lightning.RewardLearner(th.Feedback(network), update_size=4), Bars()


def deep_image(**arguments):
    conv = th.DilutedConv2d(1, 6, 2, activation=nn.ReLU())
    return lightning.ImageLearner({"conv": conv}, **arguments), Bars(flip=True)


def memory(sequential):
    layer = th.DilutedRecurrent(24, dilution=0.2, activation=th.Sign())
    data = lightning.RandomPatterns(10, 24, batch_size=2)
    return lightning.MemoryLearner(layer, sequential=sequential), data


def trials():
    network = th.LayeredNetwork([10, 30, 10], active_inputs=2, winners=2, warm_up=0)
    pairs = lightning.RandomPairs(4, 10, 10, active_inputs=2, active_outputs=2)
    return lightning.TrialAndErrorLearner(network, steps_per_batch=3), pairs


def causal():
    series = lightning.TimeSeries(chunk_size=20, options={"num_nodes": 3, "steps": 100})
    return lightning.CausalLearner(), series


def task():
    network = {
        "rnn": th.DilutedRNN(6, 10, dt=0.1, dilution=0.3),
        "last": th.LastStep(),
        "output": th.DilutedLinear(10, 2, activation=th.Choice()),
    }
    decision = ContextDecision(dt=0.1, stimulus=0.5)
    data = lightning.TaskTrials(decision, batch_size=4, epoch_size=12, evaluation_size=20)
    return lightning.TaskLearner(network), data


def agent():
    sizes = {"steps_per_batch": 10, "batches_per_epoch": 3, "test_episodes": 1}
    return lightning.AgentLearner("CartPole-v1", hidden=[50], winners=5, seed=0, **sizes), None


CASES = {
    "reward": Case(reward),
    "unsupervised": Case(unsupervised, needs_targets=False),
    "image": Case(image),
    "feedback": Case(feedback, samples=True),
    "perturbed image": Case(lambda: deep_image(credit=th.Perturbation), samples=True),
    "taught image": Case(lambda: deep_image(credit=th.Feedback, teacher=True)),
    "task": Case(task, samples=True),
    "agent": Case(agent, takes_data=False, validates=False, parallel=False),
    "memory": Case(lambda: memory(False), needs_targets=False),
    "memory in sequence": Case(lambda: memory(True), needs_targets=False, parallel=False),
    "trials": Case(trials, validates=False, parallel=False),
    "causal": Case(
        causal, needs_targets=False, validates=False, parallel=False, joins_loaders=False
    ),
}
