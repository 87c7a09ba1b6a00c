"""Trial-and-error learning, and pairs for it, under a Trainer."""

import multiprocessing
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_hebb._checks import check_count
from torch_hebb.data.tables import read_table
from torch_hebb.functional.pairs import random_pairs
from torch_hebb.trials.protocol import TrialAndError

from .base import Network, PlasticModule
from .batches import Batches
from .framework import LightningDataModule
from .packing import packed, unpacked

PROGRESS_KEY = "torch_hebb_trial_and_error"


class TrialAndErrorLearner(PlasticModule):
    """Runs :class:`torch_hebb.TrialAndError`, and stops the Trainer when the run is over.

    Every training batch must hold all the ``(inputs, targets)`` pairs, in the same order. It logs
    ``steps``, ``rounds``, ``finished`` and, only for a finished run, ``performance``.
    ``test_accuracy`` is the share of the pairs that are recalled at once.

    Args:
        network: Any module with plastic layers, or named modules to run one after another.
        steps_per_batch: The presentations in one step of the Trainer.
        max_steps: The largest number of presentations. A run that reaches it is unfinished.
        single_round: Stop once each target has been found.
        graded: Reward an answer by its overlap with the target.
        baseline_rate: If given, each reward is compared with a running mean of this rate.
        trace_decay: If given, eligibility traces with this decay carry each reward back.
        delay: The number of distracting inputs between an answer and its reward.

    Attributes:
        protocol: The run, from the first training step on.
    """

    sequential = True
    _hands_back = False

    def __init__(
        self,
        network: Network,
        *,
        steps_per_batch: int = 1000,
        max_steps: int = 1_000_000,
        single_round: bool = False,
        graded: bool = False,
        baseline_rate: float | None = None,
        trace_decay: float | None = None,
        delay: int = 0,
    ) -> None:
        super().__init__(network)
        self.steps_per_batch = check_count("steps_per_batch", steps_per_batch)
        self._options: dict[str, Any] = {
            "max_steps": max_steps,
            "single_round": single_round,
            "graded": graded,
            "baseline_rate": baseline_rate,
            "trace_decay": trace_decay,
            "delay": delay,
        }
        self.protocol: TrialAndError | None = None
        self._resumed: dict[str, Any] | None = None

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            protocol = self._protocol_for(*self._pairs(batch))
            rewards = protocol.advance(self.steps_per_batch).rewards
            self.network(protocol.inputs)  # what the monitor reads the activity from
        outcome = protocol.outcome
        metrics = {"steps": outcome.steps, "rounds": outcome.rounds, "finished": outcome.finished}
        self.log_dict({name: float(value) for name, value in metrics.items()}, prog_bar=True)
        if outcome.performance is not None:
            self.log("performance", outcome.performance)
        self.trainer.should_stop |= protocol.over
        return rewards

    def on_train_end(self) -> None:
        if self.protocol is not None:
            self.trainer.print(f"Trial and error {self.protocol.outcome}.")

    def on_fit_end(self) -> None:
        # From a process of its own, ddp_spawn hands the main one nothing but a state dict.
        launcher = self.trainer.strategy.launcher
        self._hands_back = launcher is not None and multiprocessing.parent_process() is not None

    def _protocol_for(self, inputs: Tensor, targets: Tensor) -> TrialAndError:
        if self.protocol is None:
            protocol = TrialAndError(self.network, inputs, targets, **self._options)
            if self._resumed is not None:
                protocol.load_state_dict(self._resumed)
            self.protocol = protocol
        known = self.protocol.inputs, self.protocol.targets
        if not all(torch.equal(a.to(b), b) for a, b in zip((inputs, targets), known, strict=True)):
            raise ValueError(
                "every batch must hold all the pairs in the same order, but this one differs from "
                "the first; use batch_size=len(pairs) and shuffle=False"
            )
        return self.protocol

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        inputs, targets = self._pairs(batch)
        self.log_mean("test_accuracy", (self(inputs) == targets).all(-1))

    def _pairs(self, batch: Any) -> tuple[Tensor, Tensor]:
        inputs, targets = self.unpack(batch)
        if targets is None:
            raise ValueError(
                "this batch has no targets, but trial and error needs (inputs, targets)"
            )
        return inputs, targets

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        protocol = self.protocol
        checkpoint[PROGRESS_KEY] = self._resumed if protocol is None else protocol.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.protocol, self._resumed = None, checkpoint.get(PROGRESS_KEY)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._hands_back and (protocol := self.protocol) is not None:
            destination[prefix + PROGRESS_KEY] = packed(protocol.state_dict())
            destination[f"{prefix}{PROGRESS_KEY}_inputs"] = protocol.inputs
            destination[f"{prefix}{PROGRESS_KEY}_targets"] = protocol.targets

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        keys = [prefix + PROGRESS_KEY + end for end in ("", "_inputs", "_targets")]
        if all(key in state_dict for key in keys):
            progress, inputs, targets = map(state_dict.pop, keys)
            self.protocol, self._resumed = None, unpacked(progress)
            self._protocol_for(inputs.to(self.device), targets.to(self.device))
        super()._load_from_state_dict(state_dict, prefix, *args)


class PairData(LightningDataModule):
    """Serves all the pairs that :meth:`load` returns as one batch, for training and for test."""

    pairs: tuple[Tensor, Tensor] | None = None

    def load(self) -> tuple[Tensor, Tensor]:
        """The inputs and the targets. It is called once."""
        raise NotImplementedError

    def train_dataloader(self) -> Batches:
        self.pairs = self.pairs or self.load()
        return Batches(self.pairs, len(self.pairs[0]), self.trainer)

    def test_dataloader(self) -> Batches:
        return self.train_dataloader()

    def predict_dataloader(self) -> Batches:
        return self.train_dataloader()


class RandomPairs(PairData):
    """The pairs of :func:`torch_hebb.functional.random_pairs`.

    Args:
        count: p, the number of pairs.
        in_features: N_I, the number of input neurons.
        out_features: N_O, the number of output neurons.
        active_inputs: How many neurons fire in each input.
        active_outputs: How many fire in each target.
        seed: Seeds the pairs.
    """

    def __init__(
        self,
        count: int,
        in_features: int,
        out_features: int,
        *,
        active_inputs: int,
        active_outputs: int,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.pairs = random_pairs(
            count,
            in_features,
            out_features,
            active_inputs=active_inputs,
            active_outputs=active_outputs,
            generator=torch.Generator().manual_seed(seed),
        )


class PairFiles(PairData):
    """Your own pairs, from two ``.npy`` or CSV files with one row a pair.

    Args:
        inputs: The file of the inputs.
        targets: The file of the targets.
    """

    def __init__(self, inputs: str | Path, targets: str | Path) -> None:
        super().__init__()
        self.paths = Path(inputs), Path(targets)

    def load(self) -> tuple[Tensor, Tensor]:
        inputs, targets = (torch.as_tensor(read_table(path).values) for path in self.paths)
        if len(inputs) != len(targets):
            raise ValueError(
                f"{self.paths[0]} has {len(inputs)} rows and {self.paths[1]} has {len(targets)}; "
                "each input needs one target"
            )
        return inputs, targets
