"""The work of the ``train`` command."""

import itertools
import os
import shlex
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from pytorch_lightning.plugins import CheckpointIO

from torch_hebb import _files
from torch_hebb._stored import FORMAT_VERSION, VERSION_KEY
from torch_hebb.cli.work import process
from torch_hebb.cli.work.checkpoints import AtomicCheckpointIO, LastCheckpoint
from torch_hebb.cli.work.config.source import read_config
from torch_hebb.cli.work.evaluate import run_test
from torch_hebb.cli.work.folder import RunFolder
from torch_hebb.cli.work.recipe import Recipe, listed
from torch_hebb.cli.work.resuming import ChangedSettings


def train(settings: Sequence[str], out: Path | None, *, resume: bool) -> None:
    """Fit and test, and leave the config, events, ``last.ckpt`` and ``metrics.json`` in ``out``."""
    numbered = (Path("runs", str(n)) for n in itertools.count(1))
    folder = RunFolder(out or next(path for path in numbered if not os.path.lexists(path)))
    last, changed = LastCheckpoint(folder), ChangedSettings()
    goes_on = resume and folder.checkpoint.exists()  # or else it begins again
    version = (
        _files.load(folder.checkpoint, "checkpoint")[VERSION_KEY] if goes_on else FORMAT_VERSION
    )
    recipe = Recipe(settings, [changed, last] if goes_on else [last], folder.path, version)
    trainer, model, data = recipe.trainer, recipe.model, recipe.datamodule
    _check_trainer(recipe)
    trainer.strategy.checkpoint_io = AtomicCheckpointIO()
    last.settings = recipe.settings
    if goes_on:
        written = read_config(str(folder.config)).settings
        changed.compare(written, recipe.settings_of(folder.config), recipe.settings)

    # Only the first process writes, so the folder that any other has in mind is of no account.
    if trainer.is_global_zero and out is None:
        folder.path.parent.mkdir(exist_ok=True)
        try:
            folder.path.mkdir()
        except FileExistsError:
            return train(settings, None, resume=resume)  # another run has just taken the number
    with folder.held(resume=resume, new=out is None) if trainer.is_global_zero else nullcontext():
        with process.running():
            trainer.fit(model, datamodule=data, ckpt_path=folder.checkpoint if goes_on else None)
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        if not trainer.strategy.broadcast(folder.checkpoint.exists()):  # no epoch ran
            last.save(trainer)
        metrics |= run_test(trainer, model, data)
        if trainer.is_global_zero:
            metrics = folder.add_metrics(metrics)
            print(*(f"{name}: {value:.4g}" for name, value in metrics.items()), sep="\n")
            see = f" See it with: tensorboard --logdir {shlex.quote(str(folder.path))}"
            print(f"The run is in {folder.path}.{see if trainer.loggers else ''}")
    return None


def _check_trainer(recipe: Recipe) -> None:
    started, used = int(os.environ.get("WORLD_SIZE") or 1), recipe.trainer.world_size
    if started > used and "TORCHELASTIC_RUN_ID" in os.environ:
        raise ValueError(
            f"torchrun started {started} processes, but the Trainer is set for {used}; give "
            "--trainer.devices the processes of one machine, and --trainer.num_nodes the machines"
        )
    plugins = recipe.config_init["trainer"]["plugins"]
    if any(isinstance(each, CheckpointIO) for each in listed(plugins)):
        raise ValueError("train writes its own checkpoints; leave the CheckpointIO out of plugins")
