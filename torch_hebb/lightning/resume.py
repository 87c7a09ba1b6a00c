"""What a run needs, beyond Lightning's checkpoint, to go on exactly as the unbroken one would."""

import random
import warnings
from contextlib import ExitStack
from itertools import chain
from typing import Any

import numpy as np
import torch
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from torch import distributed, nn

from torch_hebb.learning.optimizer import LocalOptimizer

from .batches import loaders_in
from .framework import Callback, pl
from .monitor import summary_writer

PROCESSES_KEY = "torch_hebb_processes"
"""Each process's ``"random"`` states, and the ``"state"`` in which it differs from the first."""


class ExactResume(Callback):
    """Restores the random generators, the place within the epoch, and each process's own state.

    The generators are saved as they were when the ``"run"`` and the ``"epoch"`` began, and as they
    are ``"now"``. The first two make a loader repeat its order, so that what it has served can be
    skipped. Validation leaves torch's generator as it found it.
    """

    def __init__(self) -> None:
        self._random: dict[str, Any] = {}
        self._stored: dict[str, Any] | None = None
        self._resuming = ExitStack()

    def setup(self, *_: Any, stage: str) -> None:
        self._stored = None

    def on_save_checkpoint(self, trainer: Any, module: pl.LightningModule, checkpoint: Any) -> None:
        states = self._random | {"now": _random_state(trainer)}
        processes: list[Any] = [{"random": states, "state": {}}] * trainer.world_size
        if trainer.world_size > 1:
            distributed.all_gather_object(processes, processes[0] | {"state": _local(module)})
            first = processes[0]["state"]
            for each in processes:
                state = each["state"].items()
                each["state"] = {k: v for k, v in state if k not in first or not v.equal(first[k])}
            for place, optimizer in enumerate(trainer.optimizers):
                if isinstance(optimizer, LocalOptimizer):
                    checkpoint["optimizer_states"][place] = optimizer.state_dict(gather=True)
        checkpoint[PROCESSES_KEY] = processes

    def on_load_checkpoint(self, trainer: Any, module: pl.LightningModule, checkpoint: Any) -> None:
        if trainer.state.fn == "fit":
            loop, processes = checkpoint["loops"]["fit_loop"], checkpoint.get(PROCESSES_KEY, [])
            self._stored = {
                "served": _reopen_epoch(loop),
                "loaders": loop["state_dict"].pop("combined_loader", []),
                **(processes[trainer.global_rank] if len(processes) == trainer.world_size else {}),
            }

    def on_fit_start(self, trainer: Any, module: pl.LightningModule) -> None:
        stored = self._stored or {}
        if state := stored.get("state"):
            module.load_state_dict(module.state_dict() | state)
        self._random = {"run": _random_state(trainer)} | stored.get("random", {})
        _set_random_state(trainer, self._random["run"])

    def on_train_start(self, trainer: Any, module: pl.LightningModule) -> None:
        if (stored := self._stored) is None:
            return
        if stored["served"]:
            self._serve_again(trainer, stored["served"], stored["loaders"])
            self._resuming.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "You're resuming from a checkpoint that ended before")
        else:  # the next epoch then starts like any other
            trainer.fit_loop.on_iteration_done()
            trainer.fit_loop.epoch_loop.on_iteration_done()
        _set_random_state(trainer, self._random.get("now"))
        self.on_train_batch_end()
        _drop_later_curves(trainer)

    def _serve_again(self, trainer: Any, batches: int, states: list[Any]) -> None:
        """Bring the training loaders to the batch that comes next."""
        fetcher, loaders = trainer.fit_loop._data_fetcher, _loaders(trainer)
        if trainer.is_last_batch:
            fetcher.reset()
            fetcher.done = True
        elif states and all(hasattr(each, "load_state_dict") for each in loaders):
            for loader, state in zip(loaders, states, strict=True):
                loader.load_state_dict(state)
            iter(fetcher)
        else:
            if trainer.current_epoch:  # Lightning has begun to iterate as in the first epoch
                for sampler in filter(lambda each: hasattr(each, "set_epoch"), _samplers(loaders)):
                    sampler.set_epoch(trainer.current_epoch)
                _set_random_state(trainer, self._random.get("epoch"))
                iter(fetcher)
            for _ in range(batches):
                next(fetcher, None)
            fetcher.fetched = 0  # Lightning adds the batches that were served

    def on_train_epoch_start(self, trainer: Any, module: pl.LightningModule) -> None:
        self._random["epoch"] = _random_state(trainer)

    def on_train_batch_start(self, trainer: Any, module: pl.LightningModule, *_: Any) -> None:
        self._resuming.close()
        if self._stored is not None and module.automatic_optimization:
            # The loggers count by this, and Lightning restores it too low or too high by one.
            trainer.fit_loop.epoch_loop._batches_that_stepped = trainer.global_step

    on_train_epoch_end = on_train_batch_start

    def on_exception(self, *_: Any) -> None:
        self._resuming.close()

    def on_train_batch_end(self, *_: Any) -> None:
        self._before_validation = torch.get_rng_state()

    def on_validation_end(self, trainer: Any, module: pl.LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            torch.set_rng_state(self._before_validation)


def _reopen_epoch(loop: dict[str, Any]) -> int:
    """Set a stored loop to the epoch that is unfinished, and return its batches that are done.

    Lightning counts an epoch as over when ``max_steps`` has cut it short, and skips the validation
    and the epoch's hooks that follow a checkpoint at the end of a batch.
    """
    epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
    now, served = dict(batches["current"]), batches["current"]["processed"]
    batches["is_last_batch"] &= served == now["ready"]
    unvalidated = now["completed"] < served
    epoch = epochs["current"]["processed"]
    if epochs["current"]["started"] <= epoch and not unvalidated:  # it was closed
        served = 0 if batches["is_last_batch"] else served
        epoch -= bool(served)
    begun = epoch + bool(served)
    for span in ("total", "current"):
        epochs[span] = {"ready": begun, "started": begun, "processed": epoch, "completed": epoch}
        batches[span] = dict.fromkeys(now, batches[span]["processed"])
    if unvalidated:  # Lightning finishes a validation that has begun
        validation = loop["epoch_loop.val_loop.batch_progress"]
        validation["current"] = dict.fromkeys(now, 0)
        validation["total"] = validation["current"] | {"ready": 1, "started": 1}
    return served


def _loaders(trainer: Any) -> list[Any]:
    return loaders_in(trainer.train_dataloader) or [trainer.train_dataloader]


def _samplers(loaders: list[Any]) -> list[Any]:
    batchers = [getattr(each, "batch_sampler", None) for each in loaders]
    return [getattr(each, "sampler", None) for each in (*loaders, *batchers)]


def _generators(trainer: Any) -> list[torch.Generator]:
    loaders = _loaders(trainer)
    own = [getattr(each, "generator", None) for each in (*loaders, *_samplers(loaders))]
    return [torch.default_generator, *(each for each in own if isinstance(each, torch.Generator))]


def _random_state(trainer: Any) -> dict[str, Any]:
    kind, keys, *rest = np.random.get_state()
    state = {
        "python": random.getstate(),
        "numpy": (kind, np.asarray(keys).tolist(), *rest),
        "torch": [generator.get_state() for generator in _generators(trainer)],
    }
    if (device := trainer.strategy.root_device).type != "cpu":
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state


def _set_random_state(trainer: Any, state: dict[str, Any] | None) -> None:
    for name, value in (state or {}).items():
        if name == "python":
            random.setstate(value)
        elif name == "numpy":
            np.random.set_state(value)
        elif name == "torch":
            for generator, own in zip(_generators(trainer), value, strict=False):
                generator.set_state(own.cpu())
        elif name == (device := trainer.strategy.root_device).type:
            torch.get_device_module(device).set_rng_state(value.cpu(), device)


def _local(module: nn.Module) -> dict[str, torch.Tensor]:
    """Return the state that DDP does not share out, such as eligibility traces."""
    shared = dict(chain(module.named_parameters(), module.named_buffers()))
    state = module.state_dict().items()
    return {
        name: value.cpu() for name, value in state if name not in shared and torch.is_tensor(value)
    }


def _drop_later_curves(trainer: Any) -> None:
    """Have TensorBoard forget what the broken run wrote after its checkpoint."""
    if (writer := summary_writer(trainer)) is not None and writer.file_writer is not None:
        for _ in range(2):  # TensorBoard takes the first for the start of the run
            restart = Event(session_log=SessionLog(status=SessionLog.START))
            writer.file_writer.add_event(restart, trainer.global_step + 1)
