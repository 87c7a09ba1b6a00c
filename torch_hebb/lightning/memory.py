"""An attractor memory, and patterns for it, under a Trainer."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, distributed

from torch_hebb._checks import check_count, check_number
from torch_hebb.data.patterns import read_patterns
from torch_hebb.functional.measures import overlap
from torch_hebb.functional.patterns import flip_bits, random_patterns
from torch_hebb.learning.monitor.stabilities import margin_of
from torch_hebb.memory.recurrent import DilutedRecurrent
from torch_hebb.plasticity.update import DivergenceError

from .base import Interval, PlasticModule, Scheduler
from .tensors import TensorSplits

PATTERNS_KEY = "torch_hebb_stored_patterns"
"""The checkpoint's entry from which a resumed run's monitor knows the patterns stored so far."""

GROWTH = 10
"""Summed changes diverge if the stabilities fall so many times as far short as at first."""


class MemoryLearner(PlasticModule):
    """Stores batches of patterns in a recurrent layer. An epoch is one learning cycle.

    Validation and test recall their patterns from damaged cues. They log ``val_accuracy``, the
    share recalled exactly, ``val_overlap``, and ``val_stored``, the share that are fixed points;
    and the same for ``test``. Calling the module recalls.

    Args:
        network: The recurrent layer that stores the patterns.
        sequential: Learn a batch's patterns one after another, as ``store`` does. Several
            processes cannot share that order, and are refused. With False, the patterns' changes
            are summed, over processes too, and a rate at which those sums overshoot is refused.
        flipped: The fraction of each cue's bits that are flipped.
        scheduler: Makes a torch scheduler for the optimizer, whose ``lr`` multiplies the rate.
        scheduler_interval: Whether the scheduler advances at each epoch or at each step.
    """

    network: DilutedRecurrent

    def __init__(
        self,
        network: DilutedRecurrent,
        *,
        sequential: bool = True,
        flipped: float = 0.1,
        scheduler: Scheduler | None = None,
        scheduler_interval: Interval = "epoch",
    ) -> None:
        if not isinstance(network, DilutedRecurrent):
            raise TypeError(f"network must be a DilutedRecurrent, got {type(network).__name__}")
        super().__init__(network, scheduler=scheduler, scheduler_interval=scheduler_interval)
        self.sequential, self.flipped = sequential, check_number("flipped", flipped, 0, 1)
        self._resumed: Tensor | None = None
        self._first_shortfall: float | None = None

    def forward(self, x: Tensor) -> Tensor:
        return self.network.recall(x)

    @torch.no_grad()
    def training_step(self, batch: Any, batch_idx: int) -> None:
        patterns, optimizer = self._patterns(batch), self.local_optimizer
        if self.sequential:
            self.network.store(patterns, scale=optimizer.param_groups[0]["lr"])
            return
        if self.trainer.world_size > 1 and self.current_epoch == 0:
            shards: list[Any] = [None] * self.trainer.world_size
            distributed.all_gather_object(shards, patterns.cpu() > 0)
            self._count_as_stored(torch.cat(shards))
        self.network.impose(patterns, patterns)
        self._check_convergence(len(patterns))
        optimizer.collect(reward=1.0)

    def _count_as_stored(self, patterns: Tensor) -> None:
        """Tell the memory of patterns that it has learnt in another process, or before a resume."""
        self.network.impose(patterns, patterns)
        self.network.forget()

    def _check_convergence(self, count: int) -> None:
        if not (margin := margin_of(self.network)):
            return
        shortfalls = (margin - self.network.activity().stability).relu()
        shortfall = float(shortfalls.square().mean().sqrt())
        self._first_shortfall = self._first_shortfall or max(shortfall, margin)
        if shortfall > GROWTH * self._first_shortfall:
            raise DivergenceError(
                f"the summed changes of {count} patterns overshoot: their stabilities now fall "
                f"{shortfall:.3g} short of the margin {margin:g}; lower the rule's rate or the "
                "batch size, or use sequential=True"
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        stored = self.network.stored_patterns()[0] if self._resumed is None else self._resumed
        checkpoint[PATTERNS_KEY] = stored.to("cpu", copy=True)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._resumed = checkpoint.get(PATTERNS_KEY)

    def on_train_start(self) -> None:
        if self._resumed is not None:  # only now, since loading the weights clears the record
            self._count_as_stored(self._resumed)
        self._resumed = self._first_shortfall = None

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(self._rows(batch))

    def _rows(self, batch: Any) -> Tensor:
        """The inputs of a batch, with images flattened."""
        inputs = self.unpack(batch, targets=False)[0]
        return (
            inputs.flatten(1) if inputs.shape[1:].numel() == self.network.out_features else inputs
        )

    def _patterns(self, batch: Any) -> Tensor:
        states = self.network.as_states(self._rows(batch), graded=False)
        return states.reshape(-1, self.network.out_features)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        memory, patterns = self.network, self._patterns(batch)
        generator = torch.Generator().manual_seed(batch_idx)  # the same cues in every epoch
        cues = flip_bits(
            patterns, self.flipped, coding=memory.coding, exact=True, generator=generator
        )
        overlaps = overlap(self(cues) > memory.firing_level, patterns)
        following = memory.recall(patterns, steps=1) > memory.firing_level
        scores = {
            "accuracy": overlaps == 1,
            "overlap": overlaps,
            "stored": overlap(following, patterns) == 1,
        }
        for name, values in scores.items():
            self.log_mean(f"{self._evaluated_split}_{name}", values, prog_bar=name == "accuracy")

    test_step = validation_step


class RandomPatterns(TensorSplits):
    """Random patterns, the same for training, validation and test. They are bool, for any coding.

    Args:
        count: p, the number of patterns.
        neurons: N, the number of neurons in a pattern.
        activity: The probability that a neuron fires.
        batch_size: The number of training samples that each process gets in a batch.
        seed: Seeds the patterns and their order.
    """

    def __init__(
        self, count: int, neurons: int, activity: float = 0.5, batch_size: int = 64, seed: int = 0
    ) -> None:
        super().__init__(batch_size, seed)
        generator = torch.Generator().manual_seed(seed)
        self.patterns = random_patterns(
            check_count("count", count), neurons, activity=activity, generator=generator
        ).bool()

    def load(self) -> dict[str, tuple[Tensor, ...]]:
        return dict.fromkeys(("train", "val", "test"), (self.patterns,))


class PatternFile(TensorSplits):
    """The patterns that ``torch-hebb store`` would read, for training, validation and test.

    Args:
        path: A folder of images, or a ``.npy`` or CSV file with one pattern a row.
        size: The ``(height, width)`` to which images are stretched.
        level: A neuron fires where the value is above this level.
        batch_size: The number of training samples that each process gets in a batch.
        seed: Seeds the shuffle. By default it is drawn from torch's global generator.
    """

    def __init__(
        self,
        path: str | Path,
        size: tuple[int, int] | None = None,
        level: float | None = None,
        batch_size: int = 64,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, seed)
        self.path, self.size, self.level = path, size, level

    def load(self) -> dict[str, tuple[Tensor, ...]]:
        firing = read_patterns([self.path], size=self.size, level=self.level).spins > 0
        return dict.fromkeys(("train", "val", "test"), (firing,))
