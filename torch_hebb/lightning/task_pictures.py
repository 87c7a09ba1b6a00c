"""What a :class:`TaskLearner` draws in TensorBoard."""

import torch
from torch import Tensor

from torch_hebb.data.tasks import Trials
from torch_hebb.nn.rnn.layer import DilutedRNN
from torch_hebb.synapses.spectrum import MOST_EXACT

from .framework import pl
from .monitor import summary_writer

SHOWN_TRIALS = 32


class TaskPictures:
    """Keeps every choice of one evaluation, and the rates of its first few trials."""

    def __init__(self) -> None:
        self.shown: tuple[Trials, Tensor] | None = None
        self.evidence: list[Tensor] = []
        self.choices: list[Tensor] = []

    def add(self, trials: Trials, rates: Tensor, choices: Tensor) -> None:
        if choices.ndim > 1:  # the figures go by the last step of each trial
            ends = torch.arange(len(choices), device=choices.device), trials.lengths - 1
            trials, choices = trials._replace(labels=trials.labels[ends]), choices[ends]
        if trials.labels.ndim > 1:  # targets, which are no choice
            no_evidence = torch.full_like(trials.evidence, torch.nan)
            trials = trials._replace(labels=trials.task, evidence=no_evidence)
        if self.shown is None and len(rates):
            first = Trials(*(field[:SHOWN_TRIALS].clone() for field in trials))
            self.shown = first, rates[:SHOWN_TRIALS].clone()
        self.evidence.append(trials.evidence)
        self.choices.append(choices)

    def draw(self, trainer: pl.Trainer, rnn: DilutedRNN, split: str) -> None:
        """Write the figures. With several processes, they show the first one's trials."""
        if self.shown is None or (writer := summary_writer(trainer)) is None:
            return
        from torch_hebb.plots import recurrent  # only now is matplotlib needed

        (trials, rates), evidence = self.shown, torch.cat(self.evidence)
        end = int(trials.lengths[0])
        figures = {
            "rates": recurrent.rates_figure(rates[0, :end], trials.inputs[0, :end], dt=rnn.dt)
        }
        if rnn.hidden_size > 1 and trials.lengths.sum() > 1:
            paths = recurrent.trajectories_figure(rates, trials.labels, trials.lengths)
            figures["trajectories"] = paths
        if not evidence.isnan().all():
            figures["psychometric"] = recurrent.psychometric_figure(
                evidence, torch.cat(self.choices)
            )
        if rnn.hidden_size <= MOST_EXACT:
            figures["spectrum"] = recurrent.spectrum_figure(rnn.recurrent.weight_matrix())
        layer = next(name for name, each in trainer.lightning_module.named_modules() if each is rnn)
        for name, figure in figures.items():
            figure.suptitle(f"{layer.removeprefix('network.')}: {name}", parse_math=False)
            writer.add_figure(f"{name}/{split}", figure, trainer.global_step, close=False)
