"""Learning tasks in time from rewards, labels or targets, under a Trainer."""

import math
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_number
from torch_hebb.data.tasks import Task, Trials
from torch_hebb.learning.credit import CreditScheme
from torch_hebb.learning.credit.answer import IGNORED
from torch_hebb.learning.credit.schemes.feedback import Feedback
from torch_hebb.nn.rnn.layer import DilutedRNN

from .base import Interval, Network, PlasticModule, Scheduler, as_module
from .reward import Credit
from .task_data import as_trials, has_steps, joined
from .task_pictures import TaskPictures


class TaskLearner(PlasticModule):
    """Trains a recurrent network that answers at the end of each trial, or at every step.

    The network is told only whether each choice was right. It logs ``val_accuracy`` and
    ``val_easy_accuracy``, the latter also for each task of a ``MultiTask``, and the same for the
    test. With a label at every step, a trial is right if all its steps that count are, and
    ``val_step_accuracy`` is the share of those. Targets, which are floats, are always taught, and
    their mean squared error is ``val_error``. TensorBoard gets the rates over a trial, the
    trajectories in principal components, the psychometric curve and the recurrent spectrum, after
    training and after a test.

    Batches are those of :class:`TaskTrials`, or ``(inputs, labels)``, or
    ``(inputs, lengths, labels)``.

    Args:
        network: Modules to run one after another: a :class:`~torch_hebb.DilutedRNN`, a
            :class:`~torch_hebb.LastStep` and a layer that ends in a :class:`~torch_hebb.Choice`.
            Leave out the second to answer at every step, and the ``Choice`` for targets.
        credit: Wraps the network, unless it is wrapped already: ``Feedback`` or ``Perturbation``.
        teacher: Whether the network is told the labels, in place of right or wrong.
        washout: The seconds at the start of each trial whose steps do not count.
        grace: The seconds after each change of the label whose steps do not count.
        anneal: Whether the rates fall linearly to zero over the run, in place of a scheduler.
        scheduler: Makes a torch scheduler for the optimizer, whose ``lr`` multiplies every rate.
        scheduler_interval: Whether the scheduler advances at each epoch or at each step.
    """

    def __init__(
        self,
        network: Network,
        *,
        credit: Credit = Feedback,
        teacher: bool = False,
        washout: float = 0.0,
        grace: float = 0.0,
        anneal: bool = False,
        scheduler: Scheduler | None = None,
        scheduler_interval: Interval = "epoch",
    ) -> None:
        network = as_module(network)
        if not _recurrent_layers(network):
            raise ValueError("a TaskLearner needs a network with a DilutedRNN in it")
        if any(rnn.stateful for rnn in _recurrent_layers(network)):
            raise ValueError("a TaskLearner shows whole trials, so its layers need stateful=False")
        washout, grace = check_number("washout", washout, 0), check_number("grace", grace, 0)
        if not isinstance(network, CreditScheme):
            network = credit(cast(nn.Sequential, network))
        super().__init__(
            network, anneal=anneal, scheduler=scheduler, scheduler_interval=scheduler_interval
        )
        self.teacher, self.washout, self.grace = teacher, washout, grace
        self._pictures = TaskPictures()

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.network(x, lengths=lengths)

    def reward(self, output: Tensor, trials: Trials) -> Tensor:
        """Return a reward for each choice. By default it is 1 for the right one."""
        labels = trials.labels
        _check_shape(output.shape[:-1], labels, output)
        known = labels[labels != IGNORED]
        if known.numel() and not 0 <= known.min() <= known.max() < output.shape[-1]:
            raise ValueError(
                f"the labels run from {known.min()} to {known.max()}, but the network has "
                f"{output.shape[-1]} outputs; give it one for each choice, counted from 0"
            )
        return output.argmax(-1) == labels

    def weights(self, trials: Trials) -> Tensor:
        """Return how much each answer counts in learning; those with 0 are not scored either.

        By default it is 0 in padding, washout and grace and where there is no label, and otherwise
        1. Override it to multiply that by weights of your own.
        """
        labels, dt = trials.labels, _recurrent_layers(self.network)[0].dt
        counts = ~labels.isnan().all(-1) if _are_targets(labels) else labels != IGNORED
        if (self.washout or self.grace) and not has_steps(labels):
            raise ValueError("washout and grace leave out steps, so they need a label at each step")
        if self.grace and _are_targets(labels):
            raise ValueError("grace follows a change of the label; mark free targets with NaN")
        if self.washout:
            counts[:, : _steps(self.washout, dt)] = False
        if self.grace:
            changed = labels[:, 1:] != labels[:, :-1]
            for later in range(1, min(_steps(self.grace, dt) + 1, labels.shape[1])):
                counts[:, later:] &= ~changed[:, : labels.shape[1] - later]
        if (self.washout or self.grace) and len(counts) and not counts.any():
            raise ValueError(
                f"washout={self.washout:g} and grace={self.grace:g} leave no step of these trials "
                f"of {labels.shape[1] * dt:g} s to count; both are in seconds"
            )
        return counts.float()

    def setup(self, stage: str) -> None:
        task = self._task
        for rnn in _recurrent_layers(self.network):
            if task is not None and not math.isclose(rnn.dt, task.dt):
                raise ValueError(
                    f"the task's step is dt={task.dt:g} s but the network's is dt={rnn.dt:g} s; "
                    "give both the same"
                )

    @torch.no_grad()
    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        parts = [as_trials(part) for part in self._loader_batches(batch)]
        trials = parts[0] if len(parts) == 1 else joined(parts)
        output, weights = self(trials.inputs, trials.lengths), self.weights(trials)
        wrapper = cast(CreditScheme, self.network)
        if not (uniform := bool((weights == 1).all())):
            _check_shape(output.shape[:-1], weights, output)
            wrapper.weigh(weights)
        if _are_targets(trials.labels):
            wrapper.teach(_filled(trials.labels, output))
            self.local_optimizer.collect(1)
            return None
        reward = self.reward(output, trials)
        if self.teacher:
            wrapper.teach(trials.labels)
        self.local_optimizer.collect(1 if self.teacher else reward)
        return reward if uniform else reward[weights > 0]

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        trials = as_trials(batch, labelled=False)
        return self(trials.inputs, trials.lengths)

    def on_validation_start(self) -> None:
        self._pictures = TaskPictures()

    def on_train_end(self) -> None:
        top = _recurrent_layers(self.network)[-1]
        self._pictures.draw(self.trainer, top, self._evaluated_split)

    @property
    def _task(self) -> Task | None:
        task = getattr(self._datamodule, "task", None)
        return task if isinstance(task, Task) else None

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        trials, rates = as_trials(batch), list[Tensor]()
        top = _recurrent_layers(self.network)[-1]
        with top.register_forward_hook(lambda module, inputs, output: rates.append(output)):
            output = self(trials.inputs, trials.lengths)
        counted = self.weights(trials) > 0
        if _are_targets(trials.labels):
            squares = (_filled(trials.labels, output) - output).square()
            scored = counted[..., None] & ~trials.labels.isnan()
            self.log_mean(f"{self._evaluated_split}_error", squares[scored], prog_bar=True)
        else:
            self._log_rewards(self._evaluated_split, self.reward(output, trials), counted, trials)
        if dataloader_idx == 0:
            self._pictures.add(trials, rates[-1], output.argmax(-1))

    test_step, on_test_start, on_test_end = validation_step, on_validation_start, on_train_end

    def _log_rewards(self, split: str, reward: Tensor, counted: Tensor, trials: Trials) -> None:
        if has_steps(trials.labels):
            self.log_mean(f"{split}_step_accuracy", reward[counted])
            reward, counted = reward.float().where(counted, 1).amin(1), counted.any(1)
        self.log_mean(f"{split}_accuracy", reward[counted], prog_bar=True)
        self.log_mean(f"{split}_easy_accuracy", reward[easy := counted & trials.easy])
        names = [] if self._task is None else self._task.names
        for index, name in enumerate(names if len(names) > 1 else ()):
            self.log_mean(f"{split}_easy_accuracy_{name}", reward[easy & (trials.task == index)])


def _are_targets(labels: Tensor) -> bool:
    return labels.is_floating_point() and labels.ndim > 1


def _filled(targets: Tensor, output: Tensor) -> Tensor:
    """Return the targets, with the output itself where it is free."""
    _check_shape(output.shape, targets, output)
    return targets.to(output).where(~targets.isnan(), output)


def _check_shape(answers: torch.Size, labels: Tensor, output: Tensor) -> None:
    if answers == labels.shape:
        return
    advice = "give the read-out one neuron for each target"
    if len(answers) > labels.ndim:
        advice = "put a LastStep before the read-out"
    elif len(answers) < labels.ndim:
        advice = "leave the LastStep out, so that the network answers at every step"
    raise ValueError(
        f"expected one answer for each label, {tuple(labels.shape)}, got an output of shape "
        f"{tuple(output.shape)}; {advice}"
    )


def _steps(seconds: float, dt: float) -> int:
    return math.ceil(round(seconds / dt, 6))


def _recurrent_layers(network: nn.Module) -> list[DilutedRNN]:
    return [module for module in network.modules() if isinstance(module, DilutedRNN)]
